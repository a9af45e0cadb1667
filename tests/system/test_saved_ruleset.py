"""A firewall that is saved with `nft list ruleset` while fectun runs."""

import time

import pytest

from lab import daemon, relay
from lab.deployment import FOREIGN_MARK
from lab.links import TwoLinks
from lab.meeting import Meeting
from lab.network import FAR
from lab.relay import RELAY, SERVICE
from lab.stream import Stream


def tables(host):
    return host.run("nft", "list", "tables").stdout.splitlines()


def save_and_load(network, host):
    """It is loaded here and at a boot, where there are the host's cards and nothing else."""
    before = tables(host)
    listing = host.run("nft", "list", "ruleset")
    assert listing.stderr == ""
    host.nft("flush ruleset\n" + listing.stdout)

    booted = network.add_host(f"booted{time.monotonic_ns() % 1000000}")
    booted.ip("link add wan type veth peer wan2", "link add phone type veth peer spare")
    booted.nft(listing.stdout)
    assert tables(booted) == [line for line in before if "fectun" not in line] != []
    return before


@pytest.mark.parametrize("family, when_down", [(4, "bypass"), (6, "drop")])
def test_it_loads_and_leaves_nothing_of_its_own(make_network, family, when_down):
    network = make_network(TwoLinks, rp_filter=2)
    phone = network.add_masqueraded_phone()
    network.near.filter("qos", "forward", f"meta l4proto udp meta mark set {FOREIGN_MARK}")
    near, far = daemon.pair(network, family)
    near.policy["links"] = network.listed()
    near.policy["peers"][0]["when_down"] = when_down
    near.policy["protect"].insert(0, {"ports": 10001, "dscp": "ef", "networks": "10.9.0.0/24"})
    daemon.start(near, far)
    daemon.wait_for_links(near, far)
    with Stream(phone, network.far, FAR[family], size=lambda _: 2000, echo=True) as call:
        began = call.wait_until_tunnelled()
        before = save_and_load(network, network.near)
        call.wait_until_tunnelled()
    assert sorted(tables(network.near)) == sorted(before)
    # Masquerade itself is gone for a moment.
    assert sum(not each.echoed for each in call.since(began)) <= 2 and not call.faulty


def test_it_loads_at_a_site_that_relays(make_network):
    network = make_network(TwoLinks, rp_filter=2)
    service, phone = relay.add_service(network), network.add_masqueraded_phone()
    relay.connect(network, network.near)
    with Meeting(phone, service, SERVICE[4]) as call:
        time.sleep(0.5)
        save_and_load(network, network.near)
        time.sleep(0.5)
    assert call.addresses == [RELAY[4]] and call.lost() <= 2 and not call.faulty
