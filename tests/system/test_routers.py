"""Shapers, containers, and uplinks that change under a call."""

import signal
import time

import pytest

from lab import daemon, relay
from lab.hosts import wait_for
from lab.links import TwoLinks, Uplink, masquerade
from lab.meeting import Meeting
from lab.network import FAR, NEAR
from lab.relay import SERVICE
from lab.shaping import shape_downloads, tc
from lab.stream import Stream


def filters(host, device="wan"):
    return host.run("tc", "filter", "show", "dev", device, "ingress").stdout


@pytest.mark.parametrize("family, priority", [(4, 10), (6, 1)])
def test_a_shaper_that_starts_in_mid_call_costs_nothing_and_counts_each_packet_once(
    network, daemons, family, priority
):
    near = network.near
    with Stream(near, network.far, FAR[family], size=lambda _: 1000, echo=True) as call:
        began = call.wait_until_tunnelled()
        shape_downloads(near, priority=priority)
        wait_for(lambda: "at -12" in filters(near), "the pass")
        shaped, arrived = near.sent("ifb4wan")[1], network.router.sent("near")[1]
        time.sleep(1)
        shaped = near.sent("ifb4wan")[1] - shaped
        arrived = network.router.sent("near")[1] - arrived
    assert all(each.tunnelled and each.echoed for each in call.since(began)) and not call.faulty
    assert daemons[1].peer()["counters"]["proofs_lapsed"] == 0
    assert 0.8 < shaped / arrived < 1.2
    daemons[0].stop()
    assert "at -12" not in filters(near) and "ifb4wan" in filters(near)


def test_calls_are_protected_behind_a_shaper_on_each_of_two_links(make_network):
    network = make_network(TwoLinks, rp_filter=2)
    phone = network.add_masqueraded_phone()
    for device in ("wan", "wan2"):
        shape_downloads(network.near, device)
    near, far = daemon.pair(network)
    near.policy["links"] = network.listed()
    daemon.start(near, far)
    daemon.wait_for_links(near, far)
    with Stream(phone, network.far, FAR[4], echo=True) as call:
        began = call.wait_until_tunnelled()
        network.uplinks[0].fail("deleted")
        time.sleep(1.5)
    assert sum(not each.echoed for each in call.since(began)) <= 2 and not call.faulty


def test_a_shaper_that_cannot_be_passed_still_leaves_calls_protected(network, daemons):
    shape_downloads(network.near, priority=2)
    tc(
        network.near,
        "filter add dev wan ingress protocol all prio 1 handle ::1 u32 match u32 0 0"
        " action mirred egress redirect dev ifb4wan",
    )
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        began = call.wait_until_tunnelled()
        assert "problem: ingress shaper" in daemons[0].command("doctor").stdout
    assert all(each.tunnelled and each.echoed for each in call.since(began))


def test_the_pass_that_a_killed_daemon_leaves_is_taken_over(network, daemons):
    shape_downloads(network.near)
    wait_for(lambda: "at -12" in filters(network.near), "the pass")
    daemons[0].stop(signal.SIGKILL)
    daemons[0].start()
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
    assert filters(network.near).count("at -12") == 1


def test_behind_a_shaper_a_service_that_refuses_the_relay_is_heard_directly(network):
    service = relay.add_service(network)
    service.filter("wall", "input", f"ip saddr {relay.RELAY[4]} drop")
    shape_downloads(network.near)
    site, _ = relay.connect(network, network.near)
    with Meeting(network.near, service, SERVICE[4], 10000, ice=False) as call:
        wait_for(
            lambda: [flow["cause"] for flow in site.status()["relayed_flows"]] == ["only_direct"],
            "the answer to be noticed",
        )
    assert call.addresses == [NEAR[4]]


def test_a_daemon_in_a_user_namespace_protects_its_calls(network):
    guest = network.attach(network.add_host("guest", in_user_namespace=True), network.router, 5)
    guest.ip("link set lo down")
    ends = daemon.Daemon(network.near), daemon.Daemon(guest)
    daemon.introduce(*ends)
    ends[1].start(["nsenter", f"--user=/proc/{guest.pid}/ns/user"])
    daemon.start(ends[0])
    with Stream(network.near, guest, "10.5.0.2", echo=True) as call:
        call.wait_until_tunnelled()
    assert all(each.echoed for each in call.packets) and not call.faulty


def test_renaming_the_uplink_loses_nothing(network, daemons):
    with Stream(network.near, network.far, FAR[4], echo=True, interval=0.005) as call:
        call.wait_until_tunnelled()
        if network.near.run("ip", "link", "set", "wan", "name", "fibre", check=False).returncode:
            pytest.skip("this kernel renames only devices that are down")
        call.wait_until_tunnelled()
        wait_for(lambda: daemons[0].status()["devices"] == ["fibre"], "the new name")
        call.wait_until_tunnelled()
    assert all(each.echoed for each in call.packets) and not call.faulty


@pytest.mark.parametrize("rp_filter", [2, pytest.param(0, marks=pytest.mark.long)])
def test_docking_a_laptop_loses_no_more_than_without_fectun(make_network, rp_filter):
    lost = []
    for with_daemons in (False, True):
        network = make_network(rp_filter=rp_filter)
        Uplink(network, network.near, "dock", 3)
        network.near.run("ping", "-c1", "-I", "dock", FAR[4])
        if with_daemons:
            daemon.start(*daemon.pair(network))
        with Stream(network.near, network.far, FAR[4], echo=True, bound=NEAR[4]) as call:
            time.sleep(0.5)
            network.near.ip(
                "route add default via 10.1.0.1 metric 3000", "route del default metric 0"
            )
            time.sleep(1.5)
        lost.append(sum(not each.echoed for each in call.packets))
    assert lost[1] <= lost[0] and not call.faulty


def test_a_laptop_behind_a_router_that_is_a_peer_too_is_protected_on_its_own_link(network):
    router = network.near
    router.forward()
    masquerade(router, "wan")
    laptop = daemon.Daemon(network.attach(network.add_host("laptop"), router, 9))
    near, far = daemon.pair(network)
    laptop.add_peer(far, list(FAR.values()), endpoint=FAR[4])
    far.add_peer(laptop, "endpoint")
    daemon.start(near, laptop, far)
    with Stream(laptop.host, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
        wait_for(lambda: len(laptop.peer()["flows"]) == 2, "the laptop to have both directions")
        began = call.wait_until_tunnelled()
        for hook, side in (("prerouting", "i"), ("postrouting", "o")):
            drop = f'{side}ifname "laptop" udp length > 180 numgen inc mod 15 0 drop'
            router.filter(f"wifi_{hook}", hook, drop, -400)
        time.sleep(2)
        for hook in ("prerouting", "postrouting"):
            router.nft(f"delete table inet wifi_{hook}")
    assert sum(not each.echoed for each in call.since(began)) <= 2 and not call.faulty


def test_a_fax_to_a_neighbour_gets_no_probe_and_one_to_the_peer_is_protected(network):
    near, far = daemon.pair(network)
    near.policy["peers"][0]["networks"].append("10.1.0.1")
    daemon.start(near, far)
    neighbours = Stream(network.near, network.router, "10.1.0.1", 12000, rtp=False)
    with neighbours, Stream(network.near, network.far, FAR[4], echo=True, rtp=False) as fax:
        fax.wait_until_tunnelled()
        time.sleep(1)
    assert neighbours.probes + fax.probes == 0 and not neighbours.lost() + fax.lost()
