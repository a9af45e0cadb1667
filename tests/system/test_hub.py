"""A hub among other programs: a large firewall, and keepalived."""

import time

import pytest

from lab import FECTUN
from lab.gateways import FAULTS, Gateways
from lab.hosts import wait_for
from lab.hub import Hub, absent_peer
from lab.network import FAR
from lab.stream import Stream

SLACK = 0.5


def test_calls_go_on_while_a_blocklist_loads_and_peers_are_reloaded(network):
    network.block_direct_path()
    hub = Hub(network, 2)
    hub.set_up(FECTUN)
    absent = [absent_peer(number) for number in range(1003)]
    hub.start()
    first, second = (site.host for site in hub.sites)
    with Stream(first, network.far, FAR[4], echo=True) as old:
        wait_for(lambda: any(each.echoed for each in old.packets), "the call")
        began = time.time() + 0.2
        hub.add_blocklist(50_000)
        for turn in range(3):
            hub.add_to_policy("".join(absent[turn : turn + 1000]))
            hub.daemon.reload()
            assert hub.daemon.scrape().count("\nfectun_peer_up{") == 1002
        with Stream(second, network.far, FAR[4], 10002, echo=True) as new:
            wait_for(lambda: any(each.echoed for each in new.packets), "a new call")
    assert all(each.echoed for each in old.since(began)) and not old.faulty
    names = [peer["name"] for peer in hub.daemon.status()["peers"]]
    assert names == [f"absent{number}" for number in range(2, 1002)] + ["site0", "site1"]


def test_a_reload_changes_the_watched_networks_in_place(network):
    hub = Hub(network, 0)
    hub.set_up()
    hub.start()

    def listing(start):
        table = network.far.run("nft", "-a", "list", "ruleset", "netdev").stdout
        return table[table.index(start) :].split("\t}")[0]

    handles = set()
    for numbers in ((0, 1, 2), (1, 3), (0, 2, 3)):
        hub.add_to_policy("".join(map(absent_peer, numbers)))
        hub.daemon.reload()

        def has_just_those():
            watched = listing("set networks4")
            return all(
                (hex(0x0AC80001 + each) in watched) == (each in numbers) for each in range(4)
            )

        wait_for(has_just_those, "the set to change")
        handles.add(listing("table netdev fectun_fectun0").split("\n")[0])
    assert len(handles) == 1 and "handle" in handles.pop()


@pytest.mark.long
@pytest.mark.parametrize("advert_seconds", [1, 0.1])
@pytest.mark.parametrize("fault", FAULTS)
def test_calls_outlive_either_gateway_under_keepalived(network, figure, fault, advert_seconds):
    gateways = Gateways(network, advert_seconds)
    gateways.start()
    for _ in gateways.daemons:
        recovery = gateways.fail_over(fault)
        figure(f"a gateway {fault}: heard after the move, s", recovery.heard)
        figure(f"a gateway {fault}: protected after the move, s", recovery.protected)
        assert recovery.heard < 0.5 + SLACK and recovery.protected < 2 + SLACK
        assert recovery.doubled == 0
        gateways.restore()
