"""Routers on Debian's own kernel: PPPoE, a VLAN, flowtables over them, cake and a saved ruleset."""

import os
import shutil
import time
from pathlib import Path

import pytest
from test_kernel import PATIENCE, assert_same_call_in_the_tunnel, connect, inside_only
from test_saved_ruleset import save_and_load

from lab import daemon, pppoe, relay
from lab.hosts import wait_for
from lab.links import masquerade
from lab.meeting import Meeting
from lab.network import FAR, NEAR
from lab.relay import RELAY, SERVICE
from lab.shaping import shape_downloads, tc
from lab.stream import Stream

pytestmark = [pytest.mark.long, inside_only]
# Upstream's SQM scripts are run too, if their folder is in PATH.
START_SQM = shutil.which("start-sqm")


@pytest.fixture
def stack(network):
    """Moves the near host's line onto a device over `wan`, and returns that device's name."""
    descriptors = []

    def make(kind):
        ends = (network.near, "wan", 2), (network.router, "near", 1)
        top = "ppp0" if kind == "pppoe" else "top"
        for (host, device, last), (other, others, _) in zip(ends, reversed(ends)):
            host.ip(f"address flush dev {device}")
            if kind == "pppoe":
                host.run("/run/modprobe", "pppoe")
                descriptors.extend(
                    pppoe.open_session(host, device, pppoe.hardware_address(other, others))
                )
            else:
                host.ip(f"link add link {device} name top type vlan id 10")
            host.ip(
                f"link set {top} up",
                f"address add 10.1.0.{last}/24 dev {top}",
                f"address add fd00:1::{last}/64 dev {top} nodad",
            )
        network.near.ip(
            f"route replace default via 10.1.0.1 dev {top}",
            f"route replace ::/0 via fd00:1::1 dev {top}",
        )
        return top

    yield make
    for descriptor in descriptors:
        os.close(descriptor)


def add_phone(network, uplink, offloaded):
    router = network.near
    router.forward()
    masquerade(router, uplink)
    phone = network.attach(network.add_host("phone"), router, 9)
    if offloaded:
        router.nft(
            """table inet fast {
            flowtable lane { hook ingress priority 0; devices = { wan, phone }; }
            chain through { type filter hook forward priority 0; meta l4proto udp flow add @lane; }
            }"""
        )
    return phone


@pytest.mark.parametrize("kind", ["pppoe", "vlan"])
@pytest.mark.parametrize("offloaded, family", [(False, 6), (True, 4), (True, 6)])
def test_a_call_is_protected_both_ways(network, stack, kind, offloaded, family):
    phone = add_phone(network, stack(kind), offloaded)
    address = NEAR[4] if family == 4 else f"[{NEAR[6]}]"
    far = ["--endpoint", FAR[4] if family == 4 else f"[{FAR[6]}]"]
    connect(network.near, network.far, ["--endpoint", address], far)
    time.sleep(3)
    other = Stream(phone, network.far, FAR[family], 5000, echo=True)
    with Stream(phone, network.far, FAR[family], echo=True) as call, other:
        began = call.wait_until_tunnelled(PATIENCE)
        time.sleep(3)
        call.wait_until_tunnelled(PATIENCE)
        connections = network.near.run("conntrack", "-L", "-f", f"ipv{family}").stdout.splitlines()
    assert all(each.echoed for each in call.since(began)) and not call.faulty
    assert any("dport=5000" in line and "OFFLOAD" in line for line in connections) == offloaded


def test_a_relayed_meeting_crosses_a_flowtable_over_pppoe(network, stack):
    service, phone = relay.add_service(network), add_phone(network, stack("pppoe"), True)
    relay.connect(network, network.near)
    service.run("ping", "-c1", "-w10", RELAY[4])
    with Meeting(phone, service, SERVICE[4]) as call:
        wait_for(lambda: sum(bool(each.received) for each in call.answers) > 150, "it", PATIENCE)
    assert call.addresses == [RELAY[4]] and not call.faulty


@pytest.mark.parametrize("family", [4, 6])
def test_on_pppoe_a_probe_has_the_class_of_its_flow(network, stack, family):
    device = stack("pppoe")
    match = "ip prio 1 u32 match ip" if family == 4 else "ipv6 prio 1 u32 match ip6"
    tc(
        network.near,
        f"qdisc add dev {device} root handle 1: prio bands 2 priomap" + " 1" * 16,
        f"qdisc add dev {device} parent 1:1 handle 10: pfifo",
        f"filter add dev {device} parent 1: protocol {match} dport 10000 0xffff flowid 1:1",
    )
    near, far = daemon.pair(network, outer=family)
    daemon.start(near, far)

    def sent_as_voice_and_probes():
        listing = network.near.run("tc", "-s", "qdisc", "show", "dev", device, "parent", "1:1")
        voice = int(listing.stdout.split(" bytes ")[1].split()[0])
        return voice, near.peer()["counters"]["probes_sent"]

    with Stream(network.near, network.far, FAR[family]) as call:
        call.wait_until_tunnelled(PATIENCE)
        before = sent_as_voice_and_probes()
        time.sleep(5)
    voice, probes = (now - then for now, then in zip(sent_as_voice_and_probes(), before))
    assert probes > 5 and voice >= probes - 2


def start_sqm(host, device, script):
    if script == "by hand":
        shape_downloads(host, device)
        return tc(
            host,
            f"qdisc replace dev {device} root cake bandwidth 5mbit",
            f"qdisc replace dev ifb4{device} root cake bandwidth 20mbit ingress",
        )
    settings = (
        f"IFACE={device} SCRIPT={script} QDISC=cake UPLINK=5000 DOWNLINK=20000 INSMOD=/run/modprobe"
        f" SQM_LIB_DIR={Path(START_SQM).parent} SQM_STATE_DIR={host.directory}/sqm SQM_SYSLOG=0"
    )
    # Those stand for its file of settings, and it needs its own host's /sys.
    command = f"mount -t sysfs none /sys; sed '/etc.sqm.sqm.conf/d' {START_SQM} | {settings} sh"
    result = host.run("unshare", "-m", "sh", "-c", command, timeout=300)
    assert "successfully" in result.stdout + result.stderr, result


@pytest.mark.parametrize(
    "script, kind",
    [("by hand", "pppoe")]
    + [("piece_of_cake.qos", "pppoe"), ("layer_cake.qos", "vlan")] * bool(START_SQM),
)
def test_sqm_with_cake_starts_in_mid_call(network, stack, script, kind):
    device = stack(kind)
    phone = add_phone(network, device, False)
    connect(network.near, network.far, ["--endpoint", NEAR[4]], [])
    with Stream(phone, network.far, FAR[4], size=lambda _: 1000, echo=True) as call:
        began = call.wait_until_tunnelled(PATIENCE)
        start_sqm(network.near, device, script)
        time.sleep(3)
        since = call.wait_until_tunnelled(PATIENCE)
        shaped = network.near.sent(f"ifb4{device}")[1]
        time.sleep(3)
        shaped = network.near.sent(f"ifb4{device}")[1] - shaped
        said = 1000 * len(call.since(since))
    assert "cake" in network.near.run("tc", "qdisc", "show", "dev", f"ifb4{device}").stdout
    assert sum(not each.echoed for each in call.since(began)) <= 2 and not call.faulty
    assert 0.7 < shaped / said < 1.5


def test_a_shaper_that_was_there_first(network):
    shape_downloads(network.far)
    assert_same_call_in_the_tunnel(
        network.near, network.far, FAR[4], lambda: connect(network.near, network.far)
    )


@pytest.mark.parametrize("relays", [False, True])
def test_a_saved_ruleset_loads(network, relays):
    relay.add_service(network)
    add_phone(network, "wan", True)
    if relays:
        relay.connect(network, network.near)
    else:
        near, far = daemon.Daemon(network.near), daemon.Daemon(network.far)
        near.add_peer(far, [RELAY[4]], endpoint=RELAY[4], when_down="drop")
        far.add_peer(near, [NEAR[4]])
        daemon.start(near, far)
    assert any("fectun" in table for table in save_and_load(network, network.near))
