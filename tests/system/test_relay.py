"""Calls through a relay, with real daemons, to a service that runs no fectun."""

import json
import select
import shutil
import signal
import socket
import time
from pathlib import Path

import pytest

from lab import daemon, relay
from lab.deployment import translate
from lab.hosts import wait_for
from lab.links import FAULTS, TwoLinks, Uplink, masquerade, silence
from lab.meeting import Meeting, exchange, stun
from lab.network import NEAR
from lab.relay import RELAY, SERVICE
from lab.stream import listen

REGISTER = b"REGISTER sip:example.org SIP/2.0\r\n\r\n"
RTP = b"\x80" + bytes(171)
OTHER = {4: "198.19.0.2", 6: "2001:db8:d::2"}


@pytest.fixture
def service(network):
    return relay.add_service(network)


@pytest.fixture
def ends(network, service):
    """The site, and its relay."""
    return relay.connect(network, network.near)


def source_of(phone, host, address, port, payload=b"", source_port=0):
    """What the service sees of a new socket's first packet."""
    with listen(phone, address, source_port) as client, listen(host, address, port) as server:
        return exchange(client, server, (address, port), payload)[0].source[0]


def wait_until_relayed(site):
    return wait_for(
        lambda: [
            each for each in site.status()["relayed_flows"] if each["relayed"] and each["outer"]
        ],
        "a relayed call",
    )


@pytest.mark.parametrize("tunnel, family", [(4, 6), (6, 4)])
def test_audio_and_video_are_repaired_and_shown_in_either_family(network, service, tunnel, family):
    site, server = daemon.Daemon(network.near), daemon.Daemon(network.far)
    relay.introduce(server, site, init=["--endpoint", RELAY[tunnel]])
    relay.start(server, site)
    ends = network.near, service, SERVICE[family]
    audio, video = Meeting(*ends), Meeting(
        *ends, 19305, source_port=50002, size=lambda n: 200 + 97 * (n % 30)
    )
    with audio, video:
        wait_until_relayed(site)
        network.router.filter(
            "loss",
            "forward",
            "udp length > 180 udp dport 51900 udp sport 51900 numgen inc mod 21 0 drop",
        )
        diagnoses = [end.command("doctor") for end in (site, server)]
        shown = site.command("status").stdout
        network.router.nft("delete table inet loss")
    for call in audio, video:
        assert call.addresses == [RELAY[family]] and call.lost() <= 2 and not call.faulty
        assert f":{call.sources[0][1]}" in shown and f":{call.sources[0][1]}" in diagnoses[0].stdout
    assert all(result.returncode == 0 for result in diagnoses), diagnoses


@pytest.mark.parametrize("family", [4, 6])
def test_the_relay_keeps_dscp_and_large_packets_and_passes_errors_back(
    network, service, ends, family
):
    to = (SERVICE[family], 3478)
    option = (
        (socket.IPPROTO_IP, socket.IP_TOS)
        if family == 4
        else (socket.IPPROTO_IPV6, socket.IPV6_TCLASS)
    )
    phone, server = listen(network.near, to[0], 50000), listen(service, *to)
    phone.connect(to)
    phone.setsockopt(*option, 0xB8)
    server.setsockopt(*option, 0x88)
    for payload in (stun(), RTP.ljust(1500 - (28 if family == 4 else 48)), RTP.ljust(9000)):
        request, answer = exchange(phone, server, to, payload)
        assert (request.source[0], request.tos, answer.tos) == (RELAY[family], 0xB8, 0x88)
        assert answer.payload == payload
    server.close()
    phone.send(RTP)
    with pytest.raises(ConnectionRefusedError):
        phone.recv(99)


def test_the_relay_keeps_out_of_the_servers_reserved_ports(network, service, ends):
    network.far.run("sysctl", "net.ipv4.ip_local_reserved_ports=22,32768-50000,52000-65535")
    with listen(service, SERVICE[4], 3478) as server:
        for port in range(4000, 4010):
            with listen(network.near, SERVICE[4], port) as phone:
                address, outer = exchange(phone, server, (SERVICE[4], 3478))[0].source
            assert address == RELAY[4] and 50000 < outer < 52000


def test_other_traffic_and_the_lan_stay_as_they_were(network, service):
    neighbour = relay.add_public_host(network, "other", 8, OTHER)
    network.near.ip("address add 192.0.2.2/24 dev wan")
    network.router.ip("address add 192.0.2.1/24 dev near")
    site, _ = relay.connect(network, network.near)
    tailscale = stun()[:2] + b"\0\x0c" + stun()[4:] + b"\x80\x22\0\x08tailnode"
    for port, payload in (
        (53, bytes(30)),
        (443, b"\xc0" + bytes(1199)),
        (10000, RTP),
        (3478, tailscale),
    ):
        assert source_of(network.near, neighbour, OTHER[4], port, payload) == NEAR[4]
    assert source_of(network.near, network.router, "192.0.2.1", 3478) == "192.0.2.2"
    assert source_of(network.near, network.far, RELAY[4], 3478) == NEAR[4]
    with listen(neighbour, NEAR[4], 8801) as caller, listen(network.near, NEAR[4], 4000) as callee:
        assert exchange(caller, callee, (NEAR[4], 4000))[1].source == (NEAR[4], 4000)
    with listen(network.near, OTHER[4], 4002) as vpn, listen(neighbour, OTHER[4], 3478) as server:
        sources = [
            exchange(vpn, server, (OTHER[4], 3478), each)[0].source[0]
            for each in (stun(), b"\1" + bytes(147), stun())
        ]
    assert sources == [RELAY[4], NEAR[4], NEAR[4]]
    assert {"vpn", "began_directly"} == {each["cause"] for each in site.status()["relayed_flows"]}


def test_two_homes_with_one_private_address_meet_through_a_relay_behind_nat(network, service):
    machine = network.attach(network.add_host("machine"), network.far, 21)
    network.far.forward()
    translate(
        network.far,
        f"snat ip to {RELAY[4]}",
        f'iifname "wan" ip daddr {RELAY[4]} dnat ip to 10.21.0.2',
    )
    homes = network.near, network.attach(network.add_host("home"), network.router, 5)
    laptops = [
        network.attach(network.add_host(f"laptop{n}"), home, 11) for n, home in enumerate(homes)
    ]
    for home in homes:
        home.forward()
        masquerade(home, "wan", "fully-random")
    server, *sites = (daemon.Daemon(host) for host in (machine, *laptops))
    relay.introduce(server, *sites, init=["--endpoint", RELAY[4]])
    relay.start(server, *sites)
    phones = [listen(laptop, RELAY[4], 50000) for laptop in laptops]
    with listen(service, SERVICE[4], 3478) as mirror:
        told = [exchange(phone, mirror, (SERVICE[4], 3478))[0].source for phone in phones]
    assert [address for address, _ in told] == [RELAY[4]] * 2 and told[0] != told[1]
    assert wait_until_relayed(sites[0])[0]["outer"] == "{}:{}".format(*told[0])
    # Each must have sent to the other before it hears it.
    phones[1].sendto(stun(), told[0])
    wait_for(lambda: server.peer(1)["relayed_destinations"] == 2, "the hairpin to open")
    request, answer = exchange(*phones, told[1])
    assert (request.source, answer.source) == tuple(told)
    with listen(machine, RELAY[4], 11211) as hidden:
        machine.filter("hide", "input", 'iifname "wan" udp dport 11211 drop')
        phones[0].sendto(stun(), (RELAY[4], 11211))
        assert not select.select([hidden], [], [], 0.5)[0]
    with Meeting(laptops[0], service, SERVICE[4], 19305, source_port=50002):
        diagnosis = server.command("doctor").stdout
    assert "misses" not in diagnosis and "behind NAT" not in diagnosis


def test_a_relay_that_is_not_told_its_public_address_says_so(network):
    machine = network.attach(network.add_host("machine"), network.far, 21)
    server = daemon.Daemon(machine)
    assert "must know its public one" in server.command("init", "--relay").stderr
    server.policy = {}
    server.extend_policy("control_socket: sock\n")
    server.start()
    assert "relay behind NAT" in server.command("doctor").stdout


def test_a_provider_rings_from_any_of_its_addresses_and_through_restarts(network, service, ends):
    service.ip("address add 198.18.0.3/24 dev wan")
    phone, registrar = listen(network.near, SERVICE[4], 5060), listen(
        service, SERVICE[4], 5060, SERVICE[4]
    )
    contact = exchange(phone, registrar, (SERVICE[4], 5060), REGISTER)[0].source
    assert contact[0] == RELAY[4]
    for port, end in enumerate(ends, 5070):
        wait_for((end.host.directory / "state/relay-fectun0.json").exists, "the file")
        end.stop(signal.SIGKILL)
        end.start()
        relay.wait_until_ready(ends[0])
        wait_for(lambda: ends[1].peer()["relayed_sockets"], "the mapping")
        with listen(service, SERVICE[4], port, "198.18.0.3") as proxy:
            invite, ringing = exchange(proxy, phone, contact, b"INVITE sip:phone SIP/2.0\r\n\r\n")
        assert (invite.source, ringing.source) == (("198.18.0.3", port), contact)


@pytest.mark.parametrize("on_router", [False, True])
def test_a_provider_rings_through_the_sites_own_nat_and_firewall(network, service, on_router):
    service.ip("address add 198.18.0.3/24 dev wan")
    host = network.near
    if on_router:
        host = network.attach(network.add_host("phone"), network.near, 11)
        network.near.forward()
        masquerade(network.near, "wan", "fully-random")
    for hook in "input", "forward":
        network.near.filter(hook, hook, 'iifname "wan" ct state != established meta l4proto udp drop')
    relay.connect(network, network.near)
    phone = listen(host, SERVICE[4], 5060)
    with listen(service, SERVICE[4], 5060, SERVICE[4]) as registrar:
        contact = exchange(phone, registrar, (SERVICE[4], 5060), REGISTER)[0].source
    with listen(service, SERVICE[4], 5060, "198.18.0.3") as proxy:
        for _ in range(2):
            invite, ringing = exchange(proxy, phone, contact, b"INVITE sip:phone SIP/2.0\r\n\r\n")
            assert (invite.source, ringing.source) == (("198.18.0.3", 5060), contact)
            network.near.run("conntrack", "-D", "-p", "udp", "--orig-port-dst", "5060")
            time.sleep(0.5)


def test_status_says_when_a_registration_holds_a_provider_on_the_direct_path(network, service):
    site, server = daemon.Daemon(network.near), daemon.Daemon(network.far)
    relay.introduce(server, site, add=["--relay-to", relay.PROVIDER])
    site.start()
    wait_for(
        lambda: source_of(network.near, service, SERVICE[4], 5060, REGISTER, 5060) == NEAR[4]
        and site.status()["relayed_flows"],
        "the registration",
    )
    server.start()
    relay.wait_until_ready(site)
    assert source_of(network.near, service, SERVICE[4], 10000, RTP) == NEAR[4]
    assert "switch off the phones" in " ".join(site.command("status").stdout.split())
    diagnosis = site.command("doctor")
    assert diagnosis.returncode == 1 and "registered directly" in diagnosis.stdout


def test_doctor_names_a_peer_that_does_not_relay(network, service, ends):
    site, server = ends
    server.config.write_text(server.config.read_text().replace("relay: true", "relay: false"))
    server.reload()
    wait_for(lambda: site.peer()["offers_relay"] is False, "the news")
    assert source_of(network.near, service, SERVICE[4], 3478) == NEAR[4]
    assert "problem: no relay" in site.command("doctor").stdout


def test_a_new_call_takes_the_nearest_relay_that_is_up(network, service):
    distant = network.add_host("distant")
    network.join(distant, network.router, 8, 20)
    relay.make_public(network, distant, OTHER)
    site, *servers = (daemon.Daemon(host) for host in (network.near, distant, network.far))
    line = site.init("--networks", "endpoint")
    for server in servers:
        site.command(*server.init("--relay")).check_returncode()
        server.command(*line).check_returncode()
    daemon.start(site, *servers)
    relay.wait_until_ready(site)
    assert source_of(network.near, service, SERVICE[4], 3478) == RELAY[4]
    servers[1].stop()
    assert source_of(network.near, service, SERVICE[4], 3478) == OTHER[4]


@pytest.mark.parametrize("fault", ["killed", "frozen", "cut off", "site frozen"])
def test_packets_go_directly_when_a_daemon_dies(network, service, ends, fault, figure):
    with Meeting(network.near, service, SERVICE[4], 10000, ice=False) as call:
        time.sleep(1)
        if fault == "cut off":
            silence(network.router, "far")
        else:
            ends[fault != "site frozen"].signal(
                signal.SIGKILL if fault == "killed" else signal.SIGSTOP
            )
        time.sleep(1.5)
    figure(f"relayed speech lost, s: {fault}", call.lost() / 50)
    assert call.addresses == [RELAY[4], NEAR[4]] and call.lost() < 35 and not call.faulty


def test_a_call_keeps_its_address_through_an_outage_a_rebinding_and_a_move(make_network):
    network = make_network(TwoLinks, rp_filter=2)
    service = relay.add_service(network)
    network.uplinks[1].fail("deleted")
    relay.connect(network, network.near)
    with Meeting(network.near, service, SERVICE[4], 10000, ice=False) as call:
        time.sleep(1)
        first = network.uplinks[0]
        first.fail("silence")
        time.sleep(2)
        first.mend("silence")
        time.sleep(0.5)
        first.modem.nft("delete table inet nat_wan")
        masquerade(first.modem, "wan", "fully-random")
        first.modem.run("conntrack", "-F")
        time.sleep(1)
        first.fail("deleted")
        time.sleep(2)
        Uplink(network, network.near, "phone0", 4)
        time.sleep(1)
        moved = time.time()
        time.sleep(1)
    assert call.addresses == [RELAY[4]] and call.lost(moved) == 0 and not call.faulty


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("on_router", [False, True])
def test_a_meeting_outlives_its_link_and_another_starts_while_it_is_dead(
    make_network, fault, on_router
):
    network = make_network(TwoLinks, rp_filter=2)
    service = relay.add_service(network)
    phone = network.add_masqueraded_phone() if on_router else network.near
    site, server = relay.connect(
        network, network.near, "links: [{device: wan}, {device: wan2, metered: true}]\n"
    )
    daemon.wait_for_links(site, server)
    with Meeting(phone, service, SERVICE[4]) as first:
        time.sleep(1)
        network.uplinks[0].fail(fault)
        time.sleep(1)
        # It reports failure if the call keeps making new entries.
        network.near.run("ip", "neighbour", "flush", "all", check=False)
        time.sleep(0.2)
    network.near.run("ip", "neighbour", "flush", "all", check=False)
    with Meeting(phone, service, SERVICE[4], source_port=50002) as second:
        time.sleep(1)
    for call in first, second:
        assert call.addresses == [RELAY[4]] and call.lost() <= 3 and not call.faulty


def test_a_monthly_limit_is_shown_kept_through_a_crash_and_begun_anew(network, service):
    limit = "metrics: 127.0.0.1:9519\nlinks: [{device: wan, metered: true, monthly_limit: 100kB}]\n"
    site, _ = relay.connect(network, network.near, limit)

    def month():
        return site.status()["monthly_limits"][0]

    with Meeting(network.near, service, SERVICE[4], 10000, ice=False) as call:
        wait_for(lambda: month()["carries"] == "nothing", "the limit")
        time.sleep(1)
        network.router.filter("tunnel", "forward", "udp dport 51900 counter")
        assert 100_000 <= month()["used_bytes"] < 103_000
        assert (
            f'fectun_link_month_used_bytes{{device="wan"}} {month()["used_bytes"]}' in site.scrape()
        )
        assert "adds nothing" in site.command("status").stdout
        file = network.near.directory / "state/usage-fectun0.json"
        wait_for(lambda: json.loads(file.read_text())["links"]["wan"]["bytes"] >= 100_000, "it", 3)
        site.stop(signal.SIGKILL)
        site.start()
        time.sleep(1)
    assert call.addresses == [RELAY[4], NEAR[4]] and call.lost() <= 5
    assert month()["carries"] == "nothing" and network.router.counters("tunnel")[0]["packets"] == 0

    site.stop()
    saved = json.loads(file.read_text())
    saved["links"]["wan"]["day"] -= 31
    file.write_text(json.dumps(saved))
    site.start()
    relay.wait_until_ready(site)
    assert month()["used_bytes"] < 10_000


def test_stored_state_opens_and_damaged_state_is_set_aside(network, service):
    site = daemon.Daemon(network.near)
    site.policy["links"] = [{"device": "wan", "monthly_limit": "2GB"}]
    site.policy["protect"] = [{"traffic": "meetings", "via": "vps"}]
    stored = Path(__file__).with_name("relay-format-1.json")
    key = json.loads(stored.read_text())["sockets"][0]["relay"]
    site.policy["peers"] = [{"name": "vps", "public_key": key, "networks": RELAY[4]}]
    state = network.near.directory / "state"
    state.mkdir()
    shutil.copy(stored, state / "relay-fectun0.json")
    shutil.copy(stored.with_name("usage-format-1.json"), state / "usage-fectun0.json")
    site.start()
    status = site.status()
    assert [(each["source"], each["sip"]) for each in status["relayed_flows"]] == [
        ("192.168.1.20:5060", True)
    ]
    assert status["monthly_limits"][0]["used_bytes"] == 1_234_567_890
    site.stop()
    assert json.loads((state / "relay-fectun0.json").read_text()) == json.loads(stored.read_text())

    for name in ("relay", "usage"):
        (state / f"{name}-fectun0.json").write_text('{"format": 1, "po')
    site.start()
    assert len(list(state.glob("*.damaged"))) == 2
    wait_for(lambda: site.log().count("set aside") == 2, "the warnings")
