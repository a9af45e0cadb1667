"""Real daemons under the sanitizers, through work that uses each of their threads and tables."""

import signal
import threading

import pytest

from lab import BUILD, daemon, relay
from lab.hosts import wait_for
from lab.links import FAULTS, TwoLinks
from lab.meeting import Meeting, exchange
from lab.network import FAR, NEAR
from lab.relay import RELAY, SERVICE
from lab.stream import Stream, listen

PATIENCE = 30


@pytest.fixture(params=["sanitize", pytest.param("sanitize-threads", marks=pytest.mark.long)])
def sanitized(request):
    """Starts daemons from that build. At the end, each must stop cleanly, with no report."""
    program = BUILD / request.param / "fectun"
    if not program.exists():
        pytest.skip("scripts/sanitize has not built it")
    started = []

    def start(*ends):
        for end in ends:
            end.program = program
        started.extend(ends)
        daemon.start(*ends)

    yield start
    codes = [end.stop() for end in started]
    for end in started:
        assert "Sanitizer" not in end.log() and "runtime error" not in end.log(), end.log()
    assert codes == [0] * len(started)


@pytest.mark.parametrize("io", ["auto", "io_uring_compat", "epoll"])
def test_lossy_calls_beside_reloads_and_readers(network, sanitized, io):
    near, far = daemon.pair(network)
    for end in near, far:
        end.policy.update(io=io, metrics="127.0.0.1:9519")
    near.policy["peers"][0]["endpoint"] = [FAR[4], "localhost:9"]
    sanitized(near, far)
    network.router.filter("loss", "forward", "meta l4proto udp numgen random mod 100 < 5 drop")
    voice = Stream(network.near, network.far, FAR[4], echo=True)
    video = Stream(
        network.near, network.far, FAR[6], 10002, lambda n: 200 + 97 * (n % 30), interval=0.005
    )
    with voice, video:
        voice.wait_until_tunnelled(PATIENCE)
        video.wait_until_tunnelled(PATIENCE)
        for budget in ("60ms", "120ms", "80ms"):
            near.policy["protect"][0]["budget"] = budget
            reader = threading.Thread(target=near.scrape)
            reader.start()
            near.reload()
            far.signal(signal.SIGHUP)
            reader.join()
            assert near.peer()["counters"]["packets_sent"] > 0
        assert "Sanitizer" not in near.command("doctor").stderr
        far.stop()
        far.start()
        voice.wait_until_tunnelled(PATIENCE)
    assert not voice.faulty and not video.faulty


@pytest.mark.parametrize("key, value", [("when_down", "drop"), ("direct", False)])
def test_a_guard_that_is_raised_flushed_and_lifted_in_mid_call(network, sanitized, key, value):
    ends = near, far = daemon.pair(network)
    sanitized(near, far)
    with Stream(network.near, network.far, FAR[6], echo=True) as call:
        for end in ends:
            end.policy["peers"][0][key] = value
            end.reload()
        with Stream(network.far, network.near, NEAR[4], 10002, echo=True) as later:
            network.near.nft("flush ruleset")
            later.wait_until_tunnelled(PATIENCE)
        far.stop()
        far.start()
        call.wait_until_tunnelled(PATIENCE)
        for end in ends:
            del end.policy["peers"][0][key]
            end.reload()
        call.wait_until_tunnelled(PATIENCE)
    assert not call.faulty and not later.faulty


def test_links_that_fail_in_each_way(make_network, sanitized):
    network = make_network(TwoLinks, rp_filter=2)
    near, far = daemon.pair(network)
    near.policy["links"] = network.listed()
    sanitized(near, far)
    for port, fault in enumerate(FAULTS, 10000):
        daemon.wait_for_links(near, far)
        with Stream(network.near, network.far, FAR[4], port, echo=True) as call:
            call.wait_until_tunnelled(PATIENCE)
            network.uplinks[0].fail(fault)
            wait_for(lambda: near.peer()["links"][1]["state"] == "active", "the other link")
            network.uplinks[0].mend(fault)
        assert not call.faulty


def test_relayed_calls_through_restarts_reloads_and_a_failed_link(make_network, sanitized):
    network = make_network(TwoLinks, rp_filter=2)
    ends = network.near, relay.add_service(network)
    site, server = daemon.Daemon(network.near), daemon.Daemon(network.far)
    relay.introduce(server, site, add=["--relay-to", relay.PROVIDER])
    site.extend_policy("links: [{device: wan}, {device: wan2, monthly_limit: 1GB}]\n")
    sanitized(site, server)

    # A slow daemon hooks its devices late, and leaves alone what it sees in the second after that.
    def relays_a_new_socket():
        with listen(network.near, SERVICE[4], 0) as phone, listen(ends[1], SERVICE[4], 3479) as far:
            return exchange(phone, far, (SERVICE[4], 3479))[0].source[0] == RELAY[4]

    relay.wait_until_ready(site)
    wait_for(relays_a_new_socket, "a relayed socket", PATIENCE)
    voice, video = Meeting(*ends, SERVICE[4]), Meeting(*ends, SERVICE[6], size=lambda _: 2000)
    with voice, video:
        wait_for(lambda: voice.sources and video.sources, "both calls", PATIENCE)
        for end in server, site:
            end.reload()
            end.stop()
            end.start()
            relay.wait_until_ready(site)
        network.uplinks[0].fail("deleted")
        assert "Sanitizer" not in site.command("doctor").stderr
        server.config.write_text(server.config.read_text().replace("relay: true", "relay: false"))
        server.reload()
        wait_for(lambda: site.peer()["offers_relay"] is False, "the refusal", PATIENCE)
    assert server.peer()["relayed_sockets"] == 0 and voice.addresses[0] == RELAY[4]
    assert not voice.faulty and not video.faulty


def test_a_peer_that_shows_a_thousand_addresses(network, sanitized):
    """The tables that are keyed by its address grow several times over."""
    near, far = daemon.pair(network)
    sanitized(near, far)
    # Each datagram comes from the next address, and the router leads the answers back. Only the
    # newest address is answered, so there are many more of them than the test waits for.
    addresses = ", ".join(f"{n} : 10.64.{n // 250}.{n % 250 + 1}" for n in range(5000))
    scatter = f"ip saddr set numgen inc mod 5000 map {{ {addresses} }}"
    network.router.nft(
        "table ip seen { set to { type ipv4_addr; flags dynamic; }; chain in { "
        "type filter hook prerouting priority 0; ip daddr 10.64.0.0/16 add @to { ip daddr } "
        f"ip daddr set {NEAR[4]}; }}; }}"
    )

    def answered():
        return network.router.run("nft", "list", "set", "ip", "seen", "to").stdout.count("10.64.")

    with Stream(network.near, network.far, FAR[4], echo=True, interval=0.002) as call:
        # First, since a peer that was never at one address long enough for its device to be found
        # gets no call, and so sends few datagrams.
        call.wait_until_tunnelled(PATIENCE)
        network.router.filter(
            "scatter", "postrouting", f"ip saddr {NEAR[4]} udp sport 51900 {scatter}"
        )
        # A busy host answers fewer of them, so only a lack of progress is a failure.
        for goal in range(100, 1001, 100):
            wait_for(lambda: answered() > goal, f"answers to {goal} addresses", 2 * PATIENCE)
        network.router.nft("delete table inet scatter")
        call.wait_until_tunnelled(PATIENCE)
