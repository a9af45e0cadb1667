"""Two links under a firewall's marks and a VPN, and the parts of a call that an outage meets."""

import time

import pytest
from test_links import start, wait_for_both

from lab import daemon
from lab.deployment import FOREIGN_MARK
from lab.hosts import wait_for
from lab.links import TwoLinks
from lab.network import FAR
from lab.stream import Stream


@pytest.fixture
def network(make_network):
    return make_network(TwoLinks, rp_filter=2)


@pytest.mark.parametrize("family", [4, pytest.param(6, marks=pytest.mark.long)])
def test_each_path_keeps_to_its_link_when_the_firewall_marks_the_tunnel(network, family):
    network.near.nft(
        "table inet qos { chain out { type route hook output priority -150; "
        f"meta l4proto udp meta mark set {FOREIGN_MARK}; }}; }}"
    )
    wait_for_both(*start(network, family))
    with Stream(network.near, network.far, FAR[family], echo=True) as call:
        began = call.wait_until_tunnelled()
        network.uplinks[0].fail("silence")
        time.sleep(2)
    assert sum(not each.echoed for each in call.since(began)) <= 2 and not call.faulty


@pytest.mark.long
def test_a_call_outlives_its_link_on_hold_and_on_new_ports(network):
    phone = network.add_masqueraded_phone()
    start(network)
    with Stream(phone, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
        call.pause(15)
        network.uplinks[0].fail("silence")
        call.pause(5)
        resumed = time.time()
        with Stream(phone, network.far, FAR[4], 10020, echo=True) as moved:
            time.sleep(3)
    assert sum(not each.echoed for each in call.since(resumed)) <= 2
    assert sum(not each.echoed for each in moved.packets) <= 8 and not moved.faulty


def add_full_vpn(network):
    """As wg-quick does it, to the far host, on a port that the policy names."""
    hosts = network.near, network.far
    keys = [host.run("wg", "genkey").stdout for host in hosts]
    for side, host in enumerate(hosts):
        name = f"wg{host.pid}"
        host.spawn("wireguard-go", "-f", name, log=host.directory / "wg.out")
        wait_for(lambda: host.run("wg", "show", name, check=False).returncode == 0, "WireGuard")
        (host.directory / "wg.key").write_text(keys[side])
        public = host.run("wg", "pubkey", stdin=keys[1 - side]).stdout.strip()
        peer = "10.8.0.1/32" if side else f"0.0.0.0/0 endpoint {FAR[4]}:14447"
        settings = f"listen-port 14447 fwmark 7 peer {public} allowed-ips {peer}"
        host.run("wg", "set", name, "private-key", host.directory / "wg.key", *settings.split())
        host.ip(f"address add 10.8.0.{1 + side}/24 dev {name}", f"link set {name} up")
    network.near.ip(
        f"route add default dev wg{network.near.pid} table 7",
        "rule add not fwmark 7 table 7",
        "rule add table main suppress_prefixlength 0",
    )


@pytest.mark.long
@pytest.mark.parametrize("order", ["vpn start links", "start vpn links", "links start vpn"])
def test_links_under_a_full_vpn_make_no_loop(network, order):
    near, far = daemon.pair(network)
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        for step in order.split():
            if step == "vpn":
                add_full_vpn(network)
            elif step == "start":
                daemon.start(near, far)
            else:
                near.policy["links"] = network.listed(metered=True)
                if near.process:
                    near.reload()
            time.sleep(2)
        since = time.time()
        time.sleep(6)
    assert sum(uplink.bytes() for uplink in network.uplinks) < 1_500_000
    assert all(each.echoed for each in call.since(since)) and not call.faulty
