"""Debian 12's own kernel, and the kinds of device and path that not every kernel has."""

import os
import platform
import signal
import sys
import time
from pathlib import Path

import pytest

from lab import daemon, kernel, relay
from lab.deployment import MEDIA_PORT, Ingredients, Site
from lab.hosts import wait_for
from lab.links import TwoLinks
from lab.load import status_number
from lab.meeting import Meeting
from lab.network import FAR, NEAR
from lab.relay import RELAY, SERVICE
from lab.stream import Stream

INSIDE = "FECTUN_IN_DEBIANS_KERNEL"
inside_only = pytest.mark.skipif(
    INSIDE not in os.environ, reason="runs in test_on_debians_own_kernel"
)
pytestmark = pytest.mark.long
# Emulation is slow, and its delays mean nothing.
PATIENCE = 60


@pytest.mark.parametrize("file", ["test_kernel.py", "test_kernel_routers.py"])
def test_on_debians_own_kernel(root, directory, file):
    if platform.machine() != "x86_64":
        pytest.skip("it boots this machine's own programs as amd64")
    tests = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        "--color=no",
        str(Path(__file__).with_name(file)),
        "-k",
        "not on_debians_own",
    ]
    console = kernel.run([f"{INSIDE}=1", *tests], directory, 1800)
    print(console)
    assert "exit status 0" in console and "skipped" not in console


def connect(near, far, *flags):
    ends = daemon.Daemon(near), daemon.Daemon(far)
    daemon.introduce(*ends, *flags)
    for end in reversed(ends):
        end.start()
    wait_for(lambda: all("up, at" in end.log() for end in ends), "the peers", PATIENCE)
    return ends


def assert_same_call_in_the_tunnel(
    sender, hearer, address, start_daemons, port=MEDIA_PORT, size=172
):
    """It starts before the daemons do, and goes on after one has stopped."""
    with Stream(
        sender, hearer, address, port, lambda _: size, echo=True, hearing_port=MEDIA_PORT
    ) as call:
        wait_for(lambda: any(each.echoed for each in call.packets), "the plain call", PATIENCE)
        began = time.time()
        ends = start_daemons()
        call.wait_until_tunnelled(PATIENCE)
        ends[1].stop()
        stopped = time.time()
        wait_for(
            lambda: sum(each.echoed for each in call.since(stopped)) > 10,
            "the call to go on",
            PATIENCE,
        )
    packets = call.since(began)
    assert sum(not each.echoed for each in packets) <= len(packets) / 20 and not call.faulty
    assert len({each.received.source for each in call.packets if each.received}) == 1
    assert len({each.echo.source for each in call.packets if each.echo}) == 1
    return ends


MAIN_CASES = {
    "two public hosts": (Ingredients(), Ingredients(), 4, 172),
    "fragments": (Ingredients(), Ingredients(firewall=True), 4, 3000),
    "IPv6 fragments": (Ingredients(marks=True), Ingredients(), 6, 3000),
    "laptop to cloud container": (
        Ingredients("random ports"),
        Ingredients("1:1", container=True, firewall=True),
        4,
        172,
    ),
    "two routers": (
        Ingredients("keeps ports", on_router=True, marks=True),
        Ingredients("forwards to another port", on_router=True, bridge=True),
        4,
        172,
    ),
    "IPv6 behind firewalls": (
        Ingredients(firewall=True),
        Ingredients(container=True, firewall=True),
        6,
        172,
    ),
}


@inside_only
@pytest.mark.parametrize("case", MAIN_CASES)
def test_a_main_case(network, case):
    *ingredients, family, size = MAIN_CASES[case]
    caller, callee = (
        Site(network, edge, family, each)
        for edge, each in zip((network.near, network.far), ingredients)
    )
    ends = assert_same_call_in_the_tunnel(
        caller.application,
        callee.application,
        callee.address,
        lambda: connect(caller.daemon_host, callee.daemon_host, [], callee.init_flags()),
        callee.port,
        size,
    )
    assert ends[0].status()["io"] == "io_uring_compat"


def move_addresses(host, old, new, last):
    host.ip(
        f"address flush dev {old}",
        f"link set {old} up",
        f"link set {new} up",
        f"address add 10.2.0.{last}/24 dev {new}",
    )


@inside_only
@pytest.mark.parametrize("kind", ["vlan", "bond"])
def test_a_stacked_device(network, kind):
    far = network.far
    if kind == "vlan":
        for host, device, last in ((far, "wan", 2), (network.router, "far", 1)):
            host.ip(f"link add link {device} name top type vlan id 10")
            move_addresses(host, device, "top", last)
        far.ip("route add default via 10.2.0.1")
    else:
        far.ip(
            "link add top type bond mode active-backup",
            "link set wan down",
            "link set wan master top",
        )
        move_addresses(far, "wan", "top", 2)
        far.ip("route add default via 10.2.0.1")
    far.filter("wall", "input", 'udp dport 10000 iifname != "top" drop')
    assert_same_call_in_the_tunnel(
        network.near, far, FAR[4], lambda: connect(network.near, far, [], ["--endpoint", FAR[4]])
    )


@inside_only
def test_a_call_in_a_vlan_stays_off_the_tunnels_untagged_device(network):
    for host, device, last in ((network.far, "wan", 2), (network.router, "far", 1)):
        host.ip(
            f"link add link {device} name voice up type vlan id 10",
            f"address add 10.7.0.{last}/24 dev voice",
        )
    network.far.sysctl("net/ipv4/conf/all/rp_filter", 0)
    network.far.filter("wall", "input", 'udp dport 10000 iifname != "voice" drop')
    near, far = connect(
        network.near, network.far, ["--networks", "10.1.0.0/24"], ["--networks", "10.7.0.2"]
    )
    assert_left_direct(Stream(network.near, network.far, "10.7.0.2"), near, "unanswered")
    network.near.ip("address add 10.1.0.3/24 dev wan")
    network.far.ip("route add 10.1.0.3 via 10.7.0.1")
    assert_left_direct(Stream(network.far, network.near, "10.1.0.3"), far, "other_device")


@inside_only
def test_a_call_in_a_vrf_that_the_daemon_is_outside_of_stays_direct(network):
    far = network.far
    far.ip(
        "link add top up type vrf table 7",
        "link set wan master top",
        "route add default via 10.2.0.1 table 7",
    )
    far.ip("route add default dev top")
    far.sysctl("net/ipv4/udp_l3mdev_accept", 1)
    far.sysctl("net/ipv4/conf/all/rp_filter", 0)
    near, _ = connect(network.near, far, [], ["--endpoint", FAR[4]])
    assert_left_direct(Stream(network.near, far, FAR[4]), near, "unanswered")


def assert_left_direct(call, end, cause):
    with call:
        wait_for(
            lambda: cause in [flow["cause"] for flow in end.peer()["direct_flows"]], cause, PATIENCE
        )
    assert not call.lost() and end.peer()["counters"]["packets_sent"] == 0


def add_ipsec(hosts, outer, inner):
    """Tunnel mode, for the media port alone. What does not come inside it is dropped."""
    for side, host in enumerate(hosts):
        for one, other in ((0, 1), (1, 0)):
            ends = f"src {outer[one]} dst {outer[other]} proto esp"
            selector = f"src {inner[one]} dst {inner[other]} proto udp {'dport' if one == 0 else 'sport'} 10000"
            ways = ["out"] if one == side else ["in", "fwd"]
            host.ip(
                f"xfrm state add {ends} spi {256 + one} mode tunnel aead rfc4106(gcm(aes)) 0x{'5a' * 20} 128",
                *(f"xfrm policy add {selector} dir {way} tmpl {ends} mode tunnel" for way in ways),
            )


@inside_only
@pytest.mark.parametrize("starts_at, cause", [("host", "ipsec"), ("router", "unanswered")])
def test_an_ipsec_policy(network, starts_at, cause):
    first, address = (
        (network.near, NEAR[4]) if starts_at == "host" else (network.router, "10.2.0.1")
    )
    add_ipsec((first, network.far), (address, FAR[4]), (NEAR[4], FAR[4]))
    near, _ = connect(network.near, network.far)
    assert_left_direct(Stream(network.near, network.far, FAR[4]), near, cause)


def add_flowtable(router, phone):
    router.nft(
        f"""table inet fast {{
        flowtable lane {{ hook ingress priority 0; devices = {{ wan, {phone.name} }}; }}
        chain through {{ type filter hook forward priority 0; meta l4proto udp counter flow add @lane; }}
        }}"""
    )


@inside_only
def test_a_router_with_a_flowtable(network):
    phone = Site(network, network.near, 4, Ingredients("random ports", on_router=True)).application
    add_flowtable(network.near, phone)
    assert_same_call_in_the_tunnel(
        phone, network.far, FAR[4], lambda: connect(network.near, network.far)
    )
    assert network.near.counters("fast")[0]["packets"] < 50, "the flowtable carried the rest"


@inside_only
def test_a_flowtable_takes_no_dropped_call_past_the_guard(network):
    phone = Site(network, network.near, 4, Ingredients("keeps ports", on_router=True)).application
    add_flowtable(network.near, phone)
    near, far = daemon.pair(network)
    near.policy["peers"][0]["when_down"] = "drop"
    for end in (far, near):
        end.start()
    wait_for(lambda: "up, at" in near.log(), "the peer", PATIENCE)
    clear = network.overhear()
    with Stream(phone, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled(PATIENCE)
        time.sleep(3)
        near.stop(signal.SIGKILL)
        time.sleep(2)
        near.start()
        call.wait_until_tunnelled(PATIENCE)
    assert clear() == 0
    assert network.near.counters("fast")[0]["packets"] < len(call.packets) / 2


@inside_only
@pytest.mark.parametrize(
    "fault, site, family",
    [
        ("no carrier", "host", 6),
        ("deleted", "host", 4),
        ("deleted", "bound", 4),
        ("deleted", "router", 4),
    ],
)
def test_a_call_outlives_its_link(make_network, fault, site, family):
    network = make_network(TwoLinks, rp_filter=2)
    caller = network.add_masqueraded_phone() if site == "router" else network.near
    near, far = daemon.pair(network, outer=family)
    near.policy["links"] = network.listed()
    for end in (far, near):
        end.start()
    bound = NEAR[family] if site == "bound" else ""
    with Stream(caller, network.far, FAR[family], echo=True, bound=bound) as call:
        call.wait_until_tunnelled(PATIENCE)
        time.sleep(3)
        network.uplinks[0].fail(fault)
        since = call.wait_until_tunnelled(PATIENCE)
        time.sleep(5)
    packets = call.since(since)
    assert sum(not each.echoed for each in packets) <= len(packets) / 20 and not call.faulty
    assert len({each.received.source for each in call.packets if each.received}) == 1


@inside_only
def test_an_idle_daemon_is_no_iowait_and_a_frozen_one_is_refused(network):
    near, far = connect(network.near, network.far)
    assert near.status()["io"] == "io_uring_compat"

    def idle_and_iowait():
        return map(int, Path("/proc/stat").read_text().split()[4:6])

    before = list(idle_and_iowait())
    time.sleep(5)
    idle, iowait = (after - earlier for earlier, after in zip(before, idle_and_iowait()))
    resident = status_number(near.process.pid, "VmRSS") / 1024
    print(f"idle {idle}, iowait {iowait}, {resident:.1f} MiB")
    assert iowait < idle / 20 and resident < 10

    with Stream(network.near, network.far, FAR[4]) as call:
        call.wait_until_tunnelled(PATIENCE)
        far.signal(signal.SIGSTOP)
        wait_for(lambda: "its daemon has stopped" in near.log(), "the refusal", PATIENCE)


@inside_only
@pytest.mark.parametrize("family, size", [(4, 3000), (6, 172)])
def test_a_meeting_is_relayed_and_outlives_its_routers_link(make_network, family, size):
    network = make_network(TwoLinks, rp_filter=2)
    service, phone = relay.add_service(network), network.add_masqueraded_phone()
    site, server = daemon.Daemon(network.near), daemon.Daemon(network.far)
    relay.introduce(server, site)
    site.extend_policy("links: [{device: wan}, {device: wan2}]\n")
    relay.start(server, site)
    daemon.wait_for_links(site, server)
    service.run("ping", "-c1", "-w10", RELAY[family])

    def wait_for_answers():
        since = time.time()
        wait_for(
            lambda: sum(each.sent > since for each in call.answers if each.received) > 20,
            "answers",
            PATIENCE,
        )

    with Meeting(phone, service, SERVICE[family], size=lambda _: size) as call:
        wait_for_answers()
        assert "warning" not in site.log().replace("warning: peer", "")
        network.uplinks[0].fail("deleted")
        wait_for_answers()
    assert call.addresses[0] == call.addresses[-1] == RELAY[family] and not call.faulty
