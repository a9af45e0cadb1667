"""With `capture: routed`, a host that drops what is delivered sends the call back to the direct path."""

import time

import pytest

from lab import daemon
from lab.deployment import translate
from lab.hosts import wait_for
from lab.network import FAR, NOT_A_PROBE
from lab.stream import Stream, listen

SLACK = 0.5


def rule(hook, text):
    return (
        lambda host: host.filter("wall", hook, text),
        lambda host: host.nft("delete table inet wall"),
    )


def setting(name, bad):
    return (lambda host: host.sysctl(name, bad), lambda host: host.sysctl(name, 1 - bad))


FAULTS = {
    "firewall": (
        FAR[4],
        "a firewall rule",
        *rule("input", 'iifname "fectun0" udp dport 10000 drop'),
    ),
    "reverse path": (
        FAR[6],
        "a firewall rule",
        *rule("prerouting", "udp dport 10000 fib saddr . iif oif missing drop"),
    ),
    "no IPv6": (FAR[6], "IPv6 is off", *setting("net/ipv6/conf/fectun0/disable_ipv6", 1)),
    "forwarding": (
        "10.4.0.2",
        "forwarding is off",
        *setting("net/ipv4/conf/fectun0/forwarding", 0),
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_call_goes_directly_within_a_second_and_stays_so_until_the_fault_is_mended(
    network, figure, fault
):
    address, words, cause, mend = FAULTS[fault]
    near, far = daemon.pair(network, capture="routed")
    phone = network.add_phone(network.far, 4)
    near.policy["peers"][0]["networks"].append("10.4.0.0/24")
    daemon.start(near, far)
    hearer = network.far if address in FAR.values() else phone
    with Stream(network.near, hearer, address) as call, Stream(
        network.near, network.far, FAR[4], 10002
    ) as other:
        call.wait_until_tunnelled()
        cause(network.far)
        began = time.time()
        time.sleep(4)
        assert near.peer()["direct_flows"][0]["verdict"] == "undeliverable"
        mend(network.far)
        mended = time.time()
        wait_for(lambda: any(each.tunnelled for each in call.since(mended)), "protection to return")
    figure("dropped on delivery: direct after, s", call.last_loss_after(began))
    assert 0 < call.last_loss_after(began) < 1 + SLACK and not call.faulty
    assert all(each.tunnelled for each in other.packets)
    assert words in far.log()


def test_a_slow_flow_is_found_beside_a_healthy_call(network):
    near, far = daemon.pair(network, capture="routed")
    daemon.start(near, far)
    network.far.filter("wall", "input", 'iifname "fectun0" udp dport 10002 drop')
    with Stream(network.near, network.far, FAR[4]), listen(network.near, FAR[4], 0) as slow:
        for _ in range(4):
            slow.sendto(b"report", (FAR[4], 10002))
            time.sleep(0.7)
        assert [flow["destination"] for flow in near.peer()["direct_flows"]] == [f"{FAR[4]}:10002"]


def test_a_call_that_the_kernel_relays_or_translates_stays_in_the_tunnel(network):
    """The first rule stands for rtpengine's module, which takes all but STUN out of the input chain."""
    near, far = daemon.pair(network, capture="routed")
    daemon.start(near, far)
    network.far.filter("relay", "input", f"udp dport 10000 {NOT_A_PROBE} drop")
    translate(network.far, "accept", f"udp dport 10002 dnat ip to {FAR[4]}:10004")
    with Stream(network.near, network.far, FAR[4]), Stream(
        network.near, network.far, FAR[4], 10002, hearing_port=10004
    ):
        time.sleep(2)
    assert near.peer()["counters"]["packets_bypassed"] == 0
