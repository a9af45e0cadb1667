"""Faults with real daemons. Each limit is the promised time plus SLACK, for a busy machine."""

import os
import signal
import time

import pytest

from lab import daemon
from lab.hosts import wait_for
from lab.network import FAR, NEAR
from lab.stream import Stream, listen, receive

SLACK = 0.5


class TwoWayCall:
    def __init__(self, network, **options):
        self.to_far = Stream(network.near, network.far, FAR[4], 10000, **options)
        self.to_near = Stream(network.far, network.near, NEAR[4], 10002, **options)
        self.both = (self.to_far, self.to_near)

    def __enter__(self):
        for stream in self.both:
            stream.__enter__()
        time.sleep(0.5)
        return self

    def __exit__(self, *error):
        for stream in self.both:
            stream.__exit__()
        assert not self.to_far.faulty and not self.to_near.faulty

    def last_loss_after(self, moment):
        return max(stream.last_loss_after(moment) for stream in self.both)

    def last_unprotected_after(self, moment):
        return max(stream.last_unprotected_after(moment) for stream in self.both)


def stale_packets(stream):
    return [
        each for each in stream.packets if each.received and each.received.arrived - each.sent > 1
    ]


def test_a_stopped_daemon_hands_the_call_over_and_takes_it_back(site, figure):
    site.start()
    with TwoWayCall(site.network) as call:
        assert site.far.stop() == 0
        time.sleep(0.7)
        returned = time.time()
        site.far.start()
        time.sleep(2)
    gap = max(len(stream.lost()) for stream in call.both) * 0.02
    figure("stopped: gap, s", gap)
    figure("stopped: protected again after, s", call.last_unprotected_after(returned))
    assert gap <= 0.1
    assert 0 < call.last_unprotected_after(returned - 0.5) < 0.5 + 1 + SLACK
    assert "said goodbye" in site.near.log()


@pytest.mark.parametrize("fault", ["killed", "frozen", "blocked"])
def test_a_dead_peer_is_bypassed_and_protected_again_when_it_returns(site, figure, fault):
    router = site.network.router
    begin, end = {
        "killed": (lambda: site.far.stop(signal.SIGKILL), site.far.start),
        "frozen": (
            lambda: site.far.signal(signal.SIGSTOP),
            lambda: site.far.signal(signal.SIGCONT),
        ),
        "blocked": (
            lambda: router.filter("port", "forward", "udp dport 51900 drop"),
            lambda: router.nft("delete table inet port"),
        ),
    }[fault]
    site.start()
    with TwoWayCall(site.network) as call:
        for stream in call.both:
            stream.wait_until_tunnelled()
        began = time.time()
        begin()
        time.sleep(2.5)
        ended = time.time()
        end()
        time.sleep(2.5)
    towards, away = (stream.last_loss_after(began) for stream in call.both)
    figure(f"{fault}: traffic towards it direct after, s", towards)
    figure(f"{fault}: traffic from it direct after, s", away)
    figure(f"{fault}: protected again after, s", call.last_unprotected_after(ended))
    assert 0 < towards <= {"killed": 0.2, "frozen": 0.35, "blocked": 1.2}[fault] + SLACK
    assert ("its daemon has stopped" in site.near.log()) or fault == "blocked"
    assert away <= {"killed": 0, "frozen": 0.3, "blocked": 1.2}[fault] + SLACK
    assert call.last_unprotected_after(ended) < 2
    # A signal can land on a packet just as it is handed to the kernel.
    assert all(len(stale_packets(stream)) <= 1 for stream in call.both)


@pytest.mark.parametrize("family", [4, pytest.param(6, marks=pytest.mark.long)])
@pytest.mark.parametrize("death", ["killed", "frozen", "replaced"])
def test_a_dead_daemon_is_noticed_long_before_silence_would_tell(
    make_network, figure, death, family
):
    """Silence takes 0.8 s. The promise is 0.4."""
    network = make_network(delay_ms=10)
    near, far = daemon.pair(network, family)
    daemon.start(near, far)
    with TwoWayCall(network) as call:
        call.to_far.wait_until_tunnelled()
        if death == "replaced":
            network.far.filter(
                "quiet", "output", "meta l4proto { icmp, icmpv6 } @th,0,16 { 0x0303, 0x0104 } drop"
            )
        far.signal(signal.SIGSTOP if death == "frozen" else signal.SIGKILL)
        if death == "replaced":
            far.start()
        time.sleep(1.5)
    silence = max(len(stream.lost()) for stream in call.both) * 0.02
    figure(f"{death}, 10 ms away: speech lost, s", silence)
    assert 0 < silence < 0.78


def test_without_icmp_the_call_itself_tells_of_a_death(make_network, figure):
    network = make_network(delay_ms=10)
    near, far = daemon.pair(network)
    daemon.start(near, far)
    network.router.filter("quiet", "forward", "meta l4proto icmp drop")
    with listen(network.near, FAR[4], 10000) as here, listen(network.far, FAR[4], 10000) as there:
        for frame in range(150):
            if frame == 75:
                far.signal(signal.SIGKILL)
            here.sendto(b"speech", (FAR[4], 10000))
            there.sendto(b"speech", (NEAR[4], 10000))
            time.sleep(0.02)
        there.sendto(b"end", (FAR[4], 10000))
        heard = list(iter(lambda: receive(there).payload, b"end")).count(b"speech")
    figure("killed, with ICMP filtered: speech lost, s", (150 - heard) * 0.02)
    assert "its daemon has stopped" in near.log() and 150 - 38 < heard < 150


@pytest.mark.parametrize("system_call", ["read", "recvmmsg"])
def test_a_stall_in_the_middle_of_a_batch_lets_nothing_stale_out(network, system_call):
    near, far = daemon.pair(network)
    far.policy["io"] = "epoll"
    daemon.start(near, far)
    with TwoWayCall(network) as call:
        stall = f"inject={system_call}:delay_enter=1500ms:when=1"
        tracer = network.far.spawn("strace", "-o", os.devnull, "-e", stall, "-p", far.process.pid)
        wait_for(lambda: "down (" in near.log(), "the stall")
        for stream in call.both:
            stream.wait_until_tunnelled()
        tracer.terminate()
    assert not any(stale_packets(stream) for stream in call.both)


def test_a_peer_that_was_never_there_costs_no_packet(site):
    site.near.start()
    with TwoWayCall(site.network) as call:
        assert site.near.peer()["bypassed"]
    assert not call.to_far.lost() and not call.to_near.lost()


def test_it_waits_for_its_network_and_dns_and_follows_a_name_that_moves(site):
    network = site.network
    hosts = network.near.directory / "hosts"
    hosts.write_text("")
    (network.near.directory / "nsswitch.conf").write_text("hosts: files\n")
    site.near.policy["peers"][0]["endpoint"] = "pbx.test:51900"
    network.near.ip("address flush dev wan")
    site.far.start()
    site.near.start(
        [
            "unshare",
            "--mount",
            "sh",
            "-c",
            "mount --bind hosts /etc/hosts && "
            'mount --bind nsswitch.conf /etc/nsswitch.conf && exec "$@"',
            "sh",
        ]
    )
    wait_for(lambda: "waiting for DNS" in site.near.log(), "a word on DNS")
    hosts.write_text(f"{FAR[4]} pbx.test\n")
    wait_for(lambda: "waiting for the network" in site.near.log(), "a word on the network")
    network.near.ip(f"address add {NEAR[4]}/24 dev wan", "route add default via 10.1.0.1")
    site.near.wait_until_up()

    site.far.stop()
    network.far.ip(
        "address flush dev wan", "address add 10.2.0.9/24 dev wan", "route add default via 10.2.0.1"
    )
    hosts.write_text("10.2.0.9 pbx.test\n")
    site.far.start()
    wait_for(lambda: site.near.peer()["endpoint"] == "10.2.0.9:51900", "the new address")


def test_a_changed_nat_mapping_keeps_the_keys_and_replies_leave_from_the_address_written_to(
    site, figure
):
    network = site.network
    network.far.ip("address add 10.2.0.7/24 dev wan")
    site.near.policy["peers"][0]["endpoint"] = "10.2.0.7"

    def map_to(port):
        network.router.nft(
            f"""table ip nat
            delete table ip nat
            table ip nat {{
              chain out {{ type nat hook postrouting priority 100
                ip saddr {NEAR[4]} udp sport 51900 snat to 10.2.0.1:{port}; }}
            }}"""
        )
        network.router.run("conntrack", "-F")

    map_to(40000)
    site.start()
    network.block_direct_path()
    # Only the far end talks, so the near one has to notice by itself.
    with Stream(network.far, network.near, NEAR[4]) as stream:
        stream.wait_until_tunnelled()
        moved = time.time()
        map_to(40002)
        time.sleep(2)
    figure("new NAT mapping: protected again after, s", stream.last_loss_after(moved))
    assert stream.last_loss_after(moved) <= 1 + SLACK
    assert site.far.peer()["endpoint"] == "10.2.0.1:40002"
    assert site.near.peer()["endpoint"] == "10.2.0.7:51900"
    assert site.near.peer()["counters"]["handshakes"] == 1


def test_a_peer_roams_to_a_new_address(site, figure):
    network = site.network
    site.start()
    network.block_direct_path()
    with Stream(network.near, network.far, FAR[6], echo=True) as stream:
        time.sleep(0.5)
        moved = time.time()
        network.near.ip(
            f"address del {NEAR[4]}/24 dev wan",
            "address add 10.1.0.77/24 dev wan",
            "route replace default via 10.1.0.1",
        )
        time.sleep(2)
    resumed = max([0] + [each.sent - moved for each in stream.since(moved) if not each.echoed])
    figure("roaming: protected again after, s", resumed)
    assert resumed <= 1 + SLACK
    assert site.far.peer()["endpoint"] == "10.1.0.77:51900"
    assert site.far.peer()["counters"]["handshakes"] == 1


def test_a_packet_that_cannot_be_written_is_not_counted_as_delivered(site):
    site.start().network.block_direct_path()
    far = site.network.far
    with Stream(site.network.near, far, FAR[4], interval=0.005) as stream:
        stream.wait_until_tunnelled()
        while site.far.peer()["counters"]["packets_discarded"] < 20 and len(stream.packets) < 4000:
            far.ip("link set fectun0-rx down")
    counters = site.far.peer()["counters"]
    heard = len(stream.packets) - len(stream.lost())
    assert counters["packets_discarded"] >= 20
    # The kernel may accept a write just as the device goes down.
    assert heard <= counters["packets_delivered"] <= heard + 2
    assert site.far.peer()["flows"][0]["lost_after_repair"] >= 20


def test_flushed_filters_and_devices_that_were_taken_down_are_repaired(site, figure):
    near = site.network.near
    site.start()
    with Stream(near, site.network.far, FAR[4], echo=True) as stream:
        stream.wait_until_tunnelled()
        for vandalism in (
            "nft flush ruleset",
            "tc filter del dev fectun0-rx ingress",
            "tc qdisc del dev fectun0-rx ingress",
            "ip link set fectun0-rx down",
            "ip link set fectun0 down",
            "ip link set wan address 02:00:00:00:00:09",
        ):
            near.run(*vandalism.split())
            site.network.router.ip("neigh flush all")
            done = time.time()
            wait_for(
                lambda: sum(each.tunnelled and each.echoed for each in stream.since(done)) > 25,
                vandalism,
                3,
            )
            missed = [each.sent - done for each in stream.since(done)[:-3] if not each.echoed]
            figure("flush: protected again after, s", max(missed, default=0))
            assert max(missed, default=0) < 0.1 + SLACK


def test_a_path_that_drops_large_packets_and_fragments(site, figure):
    network = site.network
    for end in (site.near, site.far):
        end.policy["protect"][0].update(scheme="fixed", code={"burst": 2, "random": 2})
    site.start()
    network.block_direct_path()
    sizes = [172, 1100, 1400, 5000]
    with Stream(network.near, network.far, FAR[4], size=lambda number: sizes[number % 4]) as stream:
        wait_for(lambda: site.near.peer()["path_mtu"] == 1500, "the full MTU")
        narrowed = time.time()
        network.router.filter(
            "narrow", "forward", "ip length > 1124 drop\nip frag-off & 0x3fff != 0 drop"
        )
        wait_for(lambda: site.near.peer()["path_mtu"] == 1100, "a smaller MTU", 5)
        time.sleep(1)
        healed = time.time()
        network.router.nft("delete table inet narrow")
        wait_for(lambda: site.near.peer()["path_mtu"] == 1500, "the MTU to grow back")
        figure("narrow path: size grows back after, s", time.time() - healed)
    figure("narrow path: every size arrives after, s", stream.last_loss_after(narrowed))
    assert stream.last_loss_after(narrowed) < healed - narrowed - 0.5 and not stream.faulty


def test_it_works_beside_a_firewall_that_drops_by_default_and_another_vpn(site):
    network = site.network
    for host in (network.near, network.far):
        # What any host that takes calls has, and the one port that the manual adds.
        host.filter(
            "wall_in",
            "input",
            "policy drop\nct state established,related accept\nudp dport { 10000-20000, 51900 } accept",
        )
        host.filter(
            "wall_out",
            "output",
            "policy drop\nct state established,related accept\nudp dport { 10000-20000, 51900 } accept",
        )
    site.start()
    network.block_direct_path()
    # As wg-quick does it: rules that go in front of all others, and take all but its own packets.
    network.near.sysctl("net/ipv4/conf/all/src_valid_mark", 1)
    network.near.ip(
        "route add default via 10.1.0.1 table 51820",
        "rule add not fwmark 51820 table 51820",
        "rule add table main suppress_prefixlength 0",
    )
    added = time.time()
    with TwoWayCall(network) as call:
        time.sleep(1 + SLACK)
    assert call.last_unprotected_after(added) <= 1 + SLACK


def test_a_flood_of_junk_and_replays_neither_interrupts_a_call_nor_fills_the_log(site):
    network = site.network
    # One real initiation, caught by standing in for the far daemon.
    with listen(network.far, FAR[4], 51900) as stand_in:
        site.near.start()
        initiation = receive(stand_in).payload
    site.far.start()
    site.near.wait_until_up()
    site.far.wait_until_up()
    lines = site.far.log().count("\n")
    with Stream(network.near, network.far, FAR[4]) as stream, listen(
        network.router, FAR[4], 0
    ) as stranger:
        began = stream.wait_until_tunnelled()
        for number in range(30000):
            junk = bytes([number % 5 << 4, 0, 0, 0]) + os.urandom(number % 1400)
            stranger.sendto(
                (junk, initiation, initiation[: number % 136])[number % 3], (FAR[4], 51900)
            )
            if number % 50 == 0:
                time.sleep(0.001)
        stranger.setblocking(False)
        replies = []
        with pytest.raises(BlockingIOError):
            while True:
                replies.append(stranger.recv(2000))
    assert len(replies) < 100 and all(len(reply) <= len(initiation) for reply in replies)
    assert not stream.lost() and all(each.tunnelled for each in stream.since(began))
    assert site.far.status()["datagrams_rejected"] > 15000
    assert site.far.log().count("\n") <= lines + 1


def test_refused_flows_and_those_past_the_limit_take_the_direct_path_whole(network):
    near, far = daemon.pair(network)
    near.policy["max_flows"] = 1
    far.policy["protect"][0]["ports"] = "10002-10004"
    daemon.start(near, far)
    first = Stream(network.near, network.far, FAR[4], 10004)
    with first, Stream(network.near, network.far, FAR[4]) as refused:
        first.wait_until_tunnelled()
        with Stream(
            network.near,
            network.far,
            FAR[6],
            10002,
            size=lambda number: (100, 3000, 65527)[number % 3],
        ) as excess:
            time.sleep(0.5)
    assert not refused.lost() and not excess.lost() and not refused.faulty
    assert near.peer()["counters"]["over_limit"] > 0 and near.log().count("at the limit") == 1
    for end in (near, far):
        assert "policies disagree" in end.command("status").stdout
