"""Real daemons on two links, of which one fails under a two-way call."""

import itertools
import signal
import time
import urllib.request

import pytest

from lab import daemon
from lab.hosts import wait_for
from lab.links import FAULTS, TwoLinks, Uplink
from lab.network import DIRECT_TTL, FAR, NEAR
from lab.stream import Stream, listen

SITES = ("unbound", "bound", "router", "bound behind router")


@pytest.fixture
def two_links(make_network):
    return lambda **options: make_network(TwoLinks, **{"rp_filter": 2, **options})


def start(network, family=4, both_work=True):
    near, far = daemon.pair(network, outer=family)
    near.policy["links"] = network.listed()
    daemon.start(near, far)
    if both_work:
        daemon.wait_for_links(near, far)
    return near, far


def states(end):
    return {link["device"] or link["peer_device"]: link["state"] for link in end.peer()["links"]}


def wait_for_both(*ends, seconds=10):
    both = {"wan": "active", "wan2": "standby"}
    wait_for(lambda: all(states(end) == both for end in ends), "both links to work", seconds)


def losses(call, since):
    """Towards far, and back."""
    packets = call.since(since)
    return len(call.lost(since)), sum(bool(each.received) and not each.echoed for each in packets)


def sources(call):
    return {each.received.source for each in call.packets if each.received}


def case(fault, site, link, family=4, delay=30, seconds=120):
    return pytest.param(
        fault, site, link, family, delay, seconds, marks=[pytest.mark.long] * (seconds > 10)
    )


@pytest.mark.parametrize(
    "fault, site, link, family, delay, seconds",
    [
        case("silence", "bound", 0, seconds=4),
        case("no carrier", "unbound", 0, seconds=4),
        case("no carrier", "router", 0, 6, 5, 4),
        case("deleted", "unbound", 0, 6, 5, 4),
        case("deleted", "bound", 0, seconds=4),
        case("deleted", "router", 0, delay=5, seconds=4),
        case("deleted", "unbound", 1, seconds=4),
        *(case(*each) for each in itertools.product(FAULTS, SITES, (0, 1))),
        *(case(fault, site, 0, 6, 1) for fault, site in itertools.product(FAULTS, SITES[:3])),
    ],
)
def test_a_call_outlives_either_link(two_links, figure, fault, site, link, family, delay, seconds):
    network = two_links(delays_ms=(delay, delay))
    caller = network.add_masqueraded_phone() if "router" in site else network.near
    bound = {"bound": NEAR[family], "bound behind router": "10.9.0.2"}.get(site, "")
    ends = start(network, family)
    with Stream(caller, network.far, FAR[family], echo=True, bound=bound) as call:
        since = call.wait_until_tunnelled()
        wait_for_both(*ends)
        network.uplinks[link].fail(fault)
        time.sleep(seconds)
        during = states(ends[0])
        network.uplinks[link].mend(fault)
        mended = time.monotonic()
        wait_for_both(*ends)
        figure("seconds until a link is back in use", took := time.monotonic() - mended)
        time.sleep(2)
    figure(f"packets lost each way, {fault}", max(losses(call, since)))
    assert max(losses(call, since)) <= 2 and not call.faulty
    assert len(sources(call)) == 1
    assert took < 3, "2 s, and a second of slack for a busy host"
    dead = {"silence": "down", "no carrier": "no_carrier", "deleted": "absent"}[fault]
    assert list(during.values()) == [[dead, "active"], ["active", dead]][link]
    assert call.packets[-1].tunnelled and call.packets[-1].echo.ttl > DIRECT_TTL


@pytest.mark.parametrize("site", ["unbound", "router"])
def test_a_default_route_that_moves_changes_no_source(two_links, site):
    network = two_links()
    caller = network.add_masqueraded_phone("fully-random") if site == "router" else network.near
    near, _ = start(network)
    with Stream(caller, network.far, FAR[4], echo=True) as call:
        since = call.wait_until_tunnelled()
        network.near.ip("route add default via 10.3.0.1 metric 1")
        time.sleep(3)
    assert max(losses(call, since)) <= 2 and len(sources(call)) == 1 and not call.faulty
    assert near.peer()["counters"]["proofs_lapsed"] == 0


@pytest.mark.parametrize("site, deleted", [("unbound", True), ("router", False)])
def test_a_link_that_gets_another_address_changes_no_source(two_links, site, deleted):
    network = two_links()
    caller = network.add_masqueraded_phone() if site == "router" else network.near
    ends = start(network)
    with Stream(caller, network.far, FAR[4], echo=True) as call:
        since = call.wait_until_tunnelled()
        if deleted:
            network.uplinks[0].fail("deleted")
            time.sleep(1)
        network.uplinks[0].renumber(deleted)
        wait_for_both(*ends)
        assert ends[0].command("doctor").returncode == 0
        time.sleep(2)
    assert max(losses(call, since)) <= 2 and len(sources(call)) == 1 and not call.faulty


def test_links_may_differ_in_family_and_mtu_and_change_their_address(two_links):
    network = two_links(families=((4,), (6,)))
    network.near.ip("link set wan2 mtu 1280")
    near, far = daemon.pair(network)
    near.policy["links"] = network.listed(metered=True)
    near.policy["peers"][0]["endpoint"] = list(FAR.values())
    daemon.start(near, far)
    daemon.wait_for_links(near, far)
    with Stream(network.near, network.far, FAR[4], echo=True, size=lambda _: 1400) as call:
        since = call.wait_until_tunnelled()
        network.near.ip(
            "address add fd00:3::9/64 dev wan2 nodad", "address del fd00:3::2/64 dev wan2"
        )
        time.sleep(2)
        network.uplinks[0].fail("silence")
        time.sleep(3)
    assert max(losses(call, since)) <= 2 and not call.faulty
    active = next(link for link in near.peer()["links"] if link["state"] == "active")
    assert (active["device"], active["path_mtu"]) == ("wan2", 1280)
    assert near.command("doctor").stdout.count('"wan2" cannot reach') == 0


def test_a_call_outlives_its_link_though_the_other_lacks_its_family(two_links):
    network = two_links(rp_filter=0, families=((4,), (6,)))
    near, far = daemon.pair(network)
    near.policy["links"] = network.listed()
    near.policy["peers"][0]["endpoint"] = list(FAR.values())
    daemon.start(near, far)
    daemon.wait_for_links(near, far)
    shown = [(link["device"], link["state"]) for link in near.peer()["links"]]
    assert shown == [("wan", "active"), ("wan2", "standby")]
    with Stream(network.near, network.far, FAR[4], echo=True, bound=NEAR[4]) as call:
        call.wait_until_tunnelled()
        network.uplinks[0].fail("no carrier")
        since = time.time()
        time.sleep(3)
    assert max(losses(call, since)) <= 2 and not call.faulty


def test_both_ends_may_have_two(two_links):
    network = two_links()
    second = Uplink(network, network.far, "wan2", 4, nat=False)
    near, far = daemon.pair(network)
    near.policy["links"] = far.policy["links"] = network.listed()
    near.policy["peers"][0]["endpoint"] = [FAR[4], second.address[4]]
    daemon.start(near, far)
    daemon.wait_for_links(near, far)
    daemon.wait_for_links(far, near)
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        since = call.wait_until_tunnelled()
        network.uplinks[0].fail("silence")
        time.sleep(2)
        network.router.ip("link set far down")
        time.sleep(3)
    assert max(losses(call, since)) <= 2 and len(sources(call)) == 1 and not call.faulty
    active = next(link for link in near.peer()["links"] if link["state"] == "active")
    assert (active["device"], active["peer_device"]) == ("wan2", "wan2")


def test_a_killed_daemon_leaves_no_route_and_no_permanent_neighbour(two_links):
    network = two_links()
    routes = network.near.run("ip", "-4", "route", "show", "table", "all").stdout
    near, _ = start(network)
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
        network.uplinks[0].fail("no carrier")
        time.sleep(1)
        near.stop(signal.SIGKILL)
        network.uplinks[0].mend("no carrier")
        time.sleep(2)
    assert call.packets[-1].echoed
    assert network.near.run("ip", "-4", "route", "show", "table", "all").stdout == routes
    assert "PERMANENT" not in network.near.run("ip", "neighbour").stdout


def test_routes_from_an_address_go_with_it_as_they_would_without_fectun(two_links):
    network = two_links()
    network.near.ip(
        "address add 10.77.0.2/24 dev wan", "route add 10.88.0.0/24 via 10.1.0.1 src 10.1.0.2"
    )
    start(network)
    with Stream(network.near, network.far, FAR[4], echo=True, bound=NEAR[4]) as call:
        call.wait_until_tunnelled()
        network.near.ip("address del 10.1.0.2/24 dev wan")
        wait_for(
            lambda: "src 10.1.0.2" not in network.near.run("ip", "route").stdout, "the routes to go"
        )


def test_a_second_socket_with_the_calls_port_keeps_its_own_source(two_links):
    network = two_links(nat=False)
    network.near.ip("rule add from 10.3.0.2 lookup 3", "route add default via 10.3.0.1 table 3")
    start(network)
    with Stream(network.near, network.far, FAR[4], echo=True, bound=NEAR[4]) as call:
        since = call.wait_until_tunnelled()
        network.far.filter("other", "input", "ip saddr 10.3.0.2 udp length 9 counter")
        with listen(network.near, FAR[4], 11000, "10.3.0.2") as other:
            for _ in range(50):
                other.sendto(b"\xff", (FAR[4], 10000))
                time.sleep(0.03)
    assert network.far.counters("other")[0]["packets"] >= 45
    assert max(losses(call, since)) <= 2 and len(sources(call)) == 1


def test_status_and_metrics_give_each_link(two_links):
    network = two_links(delays_ms=(5, 20))
    near, far = daemon.pair(network)
    near.policy.update(links=network.listed(metered=True), metrics="127.0.0.1:9519")
    daemon.start(near, far)
    daemon.wait_for_links(near, far)
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
        network.uplinks[0].fail("silence")
        time.sleep(1)
        network.uplinks[0].mend("silence")
        wait_for_both(near, far)
    first, second = near.peer()["links"]
    assert first["loss"] > 0 and second["loss"] == 0 and 35 < second["rtt_ms"] < 100
    assert second["metered"] and 30 < second["packets_saved"] < 150
    assert second["sent_bytes"] + second["received_bytes"] <= network.uplinks[1].bytes()
    assert "wan2 (metered)" in near.command("status").stdout
    assert "its wan2 (metered)" in far.command("status").stdout
    with network.near.entered():
        metrics = urllib.request.urlopen("http://127.0.0.1:9519/metrics").read().decode()
    labels = f'peer="far",device="wan2",peer_device="",path="{second["path"]}"'
    assert f'fectun_link_packets_saved_total{{{labels}}} {second["packets_saved"]}\n' in metrics


def test_init_points_out_a_second_uplink(two_links):
    network = two_links()
    for host, has_two in ((network.near, True), (network.far, False)):
        printed = host.run(daemon.FECTUN, "init", "--config", host.directory / "p.yaml").stderr
        assert ('links:\n  - device: "wan"\n  - device: "wan2"\n' in printed) == has_two


MEDIA = "udp dport 10000-20000 drop"


@pytest.mark.parametrize(
    "spoil, words",
    [
        (lambda network: None, "No problem found"),
        (lambda network: network.uplinks[1].fail("deleted"), "there is no such device"),
        (
            lambda network: network.uplinks[1].fail("silence"),
            '"wan2" cannot reach "far": no answer',
        ),
        (
            lambda network: network.near.ip(
                "route del default dev wan2", "route del ::/0 dev wan2"
            ),
            "no default route",
        ),
        (
            lambda network: network.near.sysctl("net/ipv4/conf/all/rp_filter", 1),
            "a strict rp_filter would drop",
        ),
        (
            lambda network: network.near.filter("f", "input", f'iifname "wan2" {MEDIA}'),
            "input or forward chain would drop",
        ),
        (
            lambda network: network.near.filter("f", "output", f'oifname "wan2" {MEDIA}'),
            "output chain would drop",
        ),
    ],
    ids=["well", "absent", "silent", "no route", "rp_filter", "input", "output"],
)
def test_doctor_names_what_keeps_the_second_link_from_saving_a_call(two_links, spoil, words):
    network = two_links()
    spoil(network)
    near, _ = start(network, both_work=words == "No problem found")
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        since = call.wait_until_tunnelled()
        result = near.command("doctor")
    assert words in result.stdout and result.returncode == (words != "No problem found")
    assert losses(call, since) == (0, 0) and '"wan" ' not in result.stdout
