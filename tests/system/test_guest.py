"""The host, and the programs on it, see what they saw before."""

import socket
import struct
import time
from pathlib import Path

import pytest

from lab import daemon
from lab.deployment import FOREIGN_MARK, translate
from lab.hosts import wait_for
from lab.network import FAR, NEAR
from lab.stream import Stream, listen, receive


def test_it_adds_no_address_rule_or_route_and_a_stateless_router_stays_so(network):
    def seen():
        return network.near.run(
            "sh", "-c", "hostname -I; ip rule; ip -6 rule; ip route; ip -6 route"
        ).stdout

    phone = network.add_phone(network.near, 3)
    before = seen()
    daemon.start(*daemon.pair(network))
    with Stream(phone, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
        assert seen() == before
        with network.near.entered():
            assert Path("/proc/sys/net/netfilter/nf_conntrack_count").read_text() == "0\n"
        assert "table netdev fectun_fectun0" in network.near.run("nft", "list", "ruleset").stdout


@pytest.mark.parametrize("family", [4, 6])
def test_a_packet_arrives_as_it_would_have_and_its_icmp_error_returns(network, daemons, family):
    network.router.nft("delete table inet marked")
    network.router.filter("bleach", "forward", "ip dscp set cs1\nip6 dscp set cs1")
    hardware = network.far.run("cat", "/proc/self/net/arp").stdout.split()[-3]
    network.far.filter(
        "wall",
        "input",
        f'udp dport 10000 iifname "wan" ether saddr {hardware} accept\nudp dport 10000 drop',
    )
    with listen(network.near, FAR[family], 10002) as phone:
        phone.connect((FAR[family], 10000))
        with listen(network.far, FAR[family], 10000) as pbx:
            headers = set()
            while daemons[1].peer()["counters"]["packets_delivered"] < 5:
                phone.send(bytes(172))
                got = receive(pbx)
                headers.add((got.source, got.tos, got.ttl))
        assert headers == {((NEAR[family], 10002), 0x20, 63)}
        phone.send(bytes(172))
        with pytest.raises(ConnectionRefusedError):
            phone.recv(200)


def test_fragments_arrive_as_they_would_have(network, daemons):
    network.near.ip("link set wan mtu 1400")
    network.far.nft(
        """table netdev sizes { set seen { typeof ip length; flags dynamic; }
        chain in { type filter hook ingress device wan priority 0
        ip frag-off & 0x3fff != 0 add @seen { ip length }; }; }"""
    )
    with Stream(network.near, network.far, FAR[4], size=lambda _: 3000) as call:
        call.wait_until_tunnelled()
    assert not call.lost() and not call.faulty
    assert (
        "elements = { 276, 1396 }"
        in network.far.run("nft", "list", "set", "netdev", "sizes", "seen").stdout
    )


def test_probes_reach_a_shaper_with_their_flows_mark_and_priority(network, daemons):
    network.near.filter(
        "qos", "output", f"udp dport 10000 meta mark set {FOREIGN_MARK} meta priority set 1:10"
    )
    network.near.nft(
        f"""table netdev shaper {{ chain last {{ type filter hook egress device wan priority 2147483647
        ip protocol udp @nh,176,16 10000 meta mark {FOREIGN_MARK} meta priority 1:10 accept
        ip protocol udp @nh,176,16 10000 drop
        }}
        }}"""
    )
    with Stream(network.near, network.far, FAR[4]) as call:
        began = call.wait_until_tunnelled()
        time.sleep(2)
    assert all(each.tunnelled for each in call.since(began))


def test_rules_on_a_router_that_masquerades_match_its_phones_own_addresses(network):
    phones = [network.add_phone(network.near, subnet) for subnet in (3, 4, 5)]
    translate(network.near, "masquerade fully-random")
    near, far = daemon.pair(network)
    near.policy["protect"] = [
        {"networks": "10.4.0.2", "exclude": True},
        {"networks": ["10.3.0.0/24", "10.4.0.0/24"]},
    ]
    daemon.start(near, far)
    named, excluded, unnamed = (
        Stream(phone, network.far, FAR[4], 10000 + 2 * number, echo=True)
        for number, phone in enumerate(phones)
    )
    with excluded, named:
        named.wait_until_tunnelled()
        assert [end.command("doctor").returncode for end in (near, far)] == [0, 0]
        with unnamed:
            time.sleep(0.5)
    assert len(near.peer()["flows"]) == 2 and not near.peer()["direct_flows"]
    assert all(each.echoed and not each.tunnelled for each in excluded.packets + unnamed.packets)


def test_two_machines_with_one_key_cost_no_packet_and_status_names_the_other(network):
    near, far = daemon.pair(network)
    daemon.start(near, far)
    clone = daemon.Daemon(network.attach(network.add_host("clone"), network.router, 5))
    clone.policy.update(private_key_file=str(near.key_file), peers=near.policy["peers"])
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        began = call.wait_until_tunnelled()
        clone.start()
        wait_for(
            lambda: "another machine holds this peer's key, at 10.5.0.2"
            in far.command("status").stdout,
            "it",
        )
        assert "note: duplicate key" in far.command("doctor").stdout
    assert all(each.echoed and each.tunnelled for each in call.since(began)) and not call.faulty


def test_when_an_address_moves_to_another_machine_its_calls_follow_within_a_second(network, figure):
    floating = "10.9.0.9"
    standby = network.attach(network.add_host("standby"), network.router, 5)
    for host in (network.far, standby):
        host.ip(f"address add {floating}/32 dev wan")
    network.router.ip(f"route add {floating} via {FAR[4]}")
    near, far = daemon.pair(network)
    near.policy["peers"][0]["networks"].append(floating)
    daemon.start(near, far)
    with Stream(network.near, network.far, floating) as call, listen(
        standby, floating, 10000
    ) as there:
        call.wait_until_tunnelled()
        network.router.ip(f"route replace {floating} via 10.5.0.2")
        moved = time.time()
        while len((first := receive(there)).payload) != 172:
            pass
        wait_for(
            lambda: "do not reach the peer's daemon" in near.command("status").stdout, "the reason"
        )
    figure("moved address: direct after, s", first.arrived - moved)
    assert first.arrived - moved < 1 + 0.5


def add_set_as_nft_1_1_3_does(host):
    """Its notes on the key's type are ones on which the libnftables of Debian 12 crashes."""

    def message(kind, flags, body):
        return struct.pack("IHHII", 16 + len(body), kind, flags, 0, 0) + body

    def attribute(kind, value):
        return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)

    numbers = {3: 4, 4: 7, 5: 4, 10: 1}  # intervals, of IPv4 addresses, of four bytes; and an id
    notes = bytes.fromhex("00040200000003080004040000000100")
    fields = {
        1: b"other\0",
        2: b"blocked\0",
        **{kind: struct.pack("!I", each) for kind, each in numbers.items()},
        13: notes,
    }
    new_set = message(
        0xA09, 0x405, b"\1\0\0\0" + b"".join(attribute(*field) for field in fields.items())
    )
    host.nft("table inet other")
    with host.entered(), socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, 12) as netlink:
        netlink.send(message(16, 1, b"\0\0\0\x0a") + new_set + message(17, 1, b"\0\0\0\x0a"))
        assert netlink.recv(200)[16:20] == bytes(4)


def test_a_set_that_a_newer_nft_has_made_is_never_read(network):
    add_set_as_nft_1_1_3_does(network.near)
    daemon.start(*(ends := daemon.pair(network)))
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
        assert ends[0].command("doctor").returncode == 0


def test_thousands_of_short_flows_do_not_crowd_out_a_call(network):
    near, far = daemon.pair(network)
    near.policy["max_flows"] = far.policy["max_flows"] = 1000
    daemon.start(near, far)
    with network.near.socket(FAR[4], socket.SOCK_DGRAM) as chatty:
        for port in range(12000, 17000):
            chatty.sendto(b"x", (FAR[4], port))
    with Stream(network.near, network.far, FAR[4]) as call:
        call.wait_until_tunnelled(3)
    assert near.peer()["counters"]["probes_sent"] < 50
