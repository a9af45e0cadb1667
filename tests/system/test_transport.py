"""What arrives through real daemons. A blocked direct path, or the TTL, shows the way it took."""

import itertools
import os
import select
import socket
import statistics
import time

import pytest

from lab import daemon
from lab.hosts import wait_for
from lab.load import run_load
from lab.network import DIRECT_TTL, FAR, NEAR
from lab.stream import Stream, listen, receive, rtp_header

SIZES = [0, 1, 172, 1100, 1147, 1232, 1400, 1472, 1473, 3000, 9000, 32768, 65507]
EF = 0xB8


def wait_until_through(out, into, target):
    """With the direct path blocked, nothing arrives until the flow is proven."""
    numbers = itertools.count()

    def arrives():
        out.sendto(rtp_header(next(numbers)), target)
        return select.select([into], [], [], 0.05)[0]

    wait_for(arrives, "the flow to be taken")
    while select.select([into], [], [], 0.1)[0]:
        receive(into)


def exchange_all_sizes(sender, source, receiver, destination, connected=False):
    """Each size goes there and back, and arrives with its true source and its DSCP."""
    with listen(sender, source, 10002) as there, listen(receiver, destination, 10004) as back:
        for udp, peer in ((there, (destination, 10004)), (back, (source, 10002))):
            option = (
                (socket.IPPROTO_IP, socket.IP_TOS)
                if "." in source
                else (socket.IPPROTO_IPV6, socket.IPV6_TCLASS)
            )
            udp.setsockopt(*option, EF)
            if connected:
                udp.connect(peer)
        wait_until_through(there, back, (destination, 10004))
        wait_until_through(back, there, (source, 10002))
        for size in SIZES:
            payload = os.urandom(size)
            for out, into, origin, target in (
                (there, back, (source, 10002), (destination, 10004)),
                (back, there, (destination, 10004), (source, 10002)),
            ):
                out.send(payload) if connected else out.sendto(payload, target)
                got = receive(into)
                assert (got.source, got.tos, len(got.payload)) == (origin, EF, size)
                assert got.payload == payload


@pytest.mark.parametrize("outer", [4, 6])
def test_every_size_in_both_families_on_a_host_with_several_addresses(site, outer):
    network = site.network
    site.near.policy["peers"][0]["endpoint"] = FAR[outer]
    # Addresses that come first in the kernel's list, and are not the route's source.
    network.near.ip("address add 10.99.0.1/32 dev lo", "address add fd00:99::1/128 dev lo")
    site.start()
    assert site.near.status()["io"].startswith(site.io)
    network.block_direct_path()
    header = "ip" if outer == 4 else "ip6"
    network.router.filter(
        "marks",
        "forward",
        f"udp length > 180 {header} dscp ef counter\n"
        f"udp length > 180 {header} dscp != ef counter",
    )
    for inner in (4, 6):
        for connected in (False, True):
            exchange_all_sizes(network.near, NEAR[inner], network.far, FAR[inner], connected)
    marked, unmarked = network.router.counters("marks")
    assert marked["packets"] > 500 and unmarked["packets"] == 0


def test_every_size_through_gateways(site):
    network = site.network
    site.near.policy["peers"][0]["networks"] = ["10.4.0.0/24", "fd00:4::/64"]
    site.far.policy["peers"][0]["networks"] = ["10.3.0.0/24", "fd00:3::/64"]
    phones = network.add_phone(network.near, 3), network.add_phone(network.far, 4)
    site.start()
    network.block_direct_path()
    exchange_all_sizes(phones[0], "10.3.0.2", phones[1], "10.4.0.2")
    exchange_all_sizes(phones[0], "fd00:3::2", phones[1], "fd00:4::2")


def test_each_back_end_wakes_for_a_packet_and_not_for_its_next_timer(site):
    site.start()
    with Stream(site.network.near, site.network.far, FAR[4]) as stream:
        since = stream.wait_until_tunnelled()
        time.sleep(0.5)
    # A timer would take 45 ms on average.
    assert (
        statistics.median(each.received.arrived - each.sent for each in stream.since(since)) < 0.015
    )


@pytest.mark.parametrize("io, outer", [("auto", 4), ("io_uring_compat", 6), ("epoll", 4)])
def test_a_trunks_datagrams_leave_in_gso_batches_and_all_arrive(network, io, outer):
    ends = daemon.pair(network, outer)
    for end in ends:
        end.policy["io"] = io
    daemon.start(*ends)
    network.router.filter("batches", "forward", "udp dport 51900 meta length > 1500 counter")
    result = run_load(network, FAR[4], 300, 1, [])
    assert result["loss"] < 0.01 and result["duplicates"] == 0
    assert network.router.counters("batches")[0]["packets"] > 0
    assert ends[1].status()["datagrams_rejected"] == 0


def test_other_traffic_keeps_its_path(network, daemons):
    network.router.filter(
        "seen",
        "forward",
        "tcp dport 10000 counter\nicmp type echo-request counter\nudp dport 5060 counter",
    )
    with network.far.socket(FAR[4], socket.SOCK_STREAM) as server, network.near.socket(
        FAR[4], socket.SOCK_STREAM
    ) as client:
        server.bind(("", 10000))
        server.listen()
        client.connect((FAR[4], 10000))
    network.near.run("ping", "-c1", FAR[4])
    with Stream(network.near, network.far, FAR[4], port=5060, count=5) as stream:
        stream.finish()
    assert not stream.lost()
    assert all(counter["packets"] > 0 for counter in network.router.counters("seen"))
    assert daemons[0].peer()["counters"]["packets_sent"] == 0


def test_several_peers_and_rules_by_peer_network_and_dscp(network):
    near, far = daemon.pair(network)
    third = daemon.Daemon(network.attach(network.add_host("third"), network.router, 5))
    near.add_peer(third, ["10.5.0.2"], endpoint="10.5.0.2")
    third.add_peer(near, [NEAR[4]])
    near.policy["protect"] = [
        {"ports": 10010, "networks": ["10.2.0.0/16"], "exclude": True},
        {"peers": "third", "ports": "10000-10010"},
        {"peers": "far", "dscp": ["EF", "CS5"]},
    ]
    daemon.start(near, far, third)

    def tunnelled(host, address, port, tos):
        with listen(network.near, address, 0) as out, listen(host, address, port) as into:
            out.setsockopt(
                *((0, socket.IP_TOS) if "." in address else (41, socket.IPV6_TCLASS)), tos
            )
            for _ in range(25):
                out.sendto(bytes(50), (address, port))
                while len((got := receive(into)).payload) != 50:
                    pass
                time.sleep(0.02)
            return got.ttl > DIRECT_TTL

    assert tunnelled(third.host, "10.5.0.2", 10010, 0)
    assert not tunnelled(third.host, "10.5.0.2", 10012, EF)
    assert not tunnelled(far.host, FAR[4], 10010, EF)
    for address in FAR.values():
        assert tunnelled(far.host, address, 10012, EF)
        assert not tunnelled(far.host, address, 10014, 0)


def test_two_daemons_share_one_hosts_peers(network):
    first, far = daemon.pair(network)
    second = daemon.Daemon(network.near, "second")
    second.policy.update(interface="fectun1", listen_port=51901)
    third = daemon.Daemon(network.attach(network.add_host("third"), network.router, 5))
    second.add_peer(third, ["10.5.0.2"], endpoint="10.5.0.2")
    third.add_peer(second, [NEAR[4]])
    daemon.start(first, second, far, third)

    def protected(host, address):
        with Stream(network.near, host, address, echo=True, count=35) as stream:
            stream.finish()
        assert all(packet.echoed for packet in stream.packets) and not stream.faulty
        return [packet.tunnelled for packet in stream.packets[25:]]

    assert all(protected(far.host, FAR[4]) + protected(third.host, "10.5.0.2"))
    first.stop()
    assert not any(protected(far.host, FAR[4]))
    assert all(protected(third.host, "10.5.0.2"))


def test_outages_of_60_ms_on_a_long_path_are_repaired(make_network, figure):
    """A busy machine can push a fourth packet into an outage, or delay a repair. So the call goes on
    until three outages in four have cost nothing, which repair that misses a part of each never reaches.
    """
    network = make_network(delay_ms=80)
    # Repair takes five packets, or 100 ms. The rest of the budget is for a daemon that wakes late.
    ends = daemon.pair(network, scheme="conservative", max_overhead="unlimited", budget="117ms")
    daemon.start(*ends)
    network.block_direct_path()
    most, packets_each, learning = 100, 25, 4
    start = network.play((bytes(20) + b"\1" * 6 + bytes(24)) * most)
    whole = []
    with Stream(
        network.near,
        network.far,
        FAR[4],
        size=lambda number: 100 + number * 37 % 101,
        start=start + 0.01,
    ) as stream:
        for outage in range(learning, most):
            end = (outage + 1) * packets_each
            wait_for(lambda: len(stream.packets) > end + packets_each, "the next outage")
            whole.append(
                all(
                    each.received and each.received.arrived - each.sent < 0.22
                    for each in stream.packets[end - packets_each : end]
                )
            )
            if len(whole) >= 20 and sum(whole) >= 0.75 * len(whole):
                break
    figure("share of outages that cost no packet", sum(whole) / len(whole))
    assert stream.lost() and not stream.faulty
    assert sum(whole) >= 0.75 * len(whole), whole


@pytest.mark.parametrize("two_way", [False, True])
def test_a_clean_call_grows_by_few_bytes_a_packet(make_network, figure, two_way):
    network = make_network(delay_ms=10)
    near, _ = pair = daemon.pair(network)
    daemon.start(*pair)
    before = network.near.sent()[1], network.far.sent()[1]
    with Stream(network.near, network.far, FAR[4], echo=two_way) as stream:
        time.sleep(8)
    count = len(stream.packets)
    forward, reverse = (
        (host.sent()[1] - earlier) / count
        for host, earlier in zip((network.near, network.far), before)
    )
    kind = "two-way" if two_way else "one-way"
    figure(f"bytes added to a packet of a clean {kind} call", forward - 200)
    figure(f"reverse bytes for a packet of a clean {kind} call", reverse)
    assert not stream.lost() and stream.packets[-1].tunnelled
    # A stall of the test machine looks like an outage, and costs copies; those are not the format's.
    assert forward - 200 - 1.5 * near.peer()["counters"]["resent_bytes"] / count <= 48
