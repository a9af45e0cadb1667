"""Chromium and baresip, through a relay, to stock servers that run no fectun. Each call is placed
without fectun too, over the same losses."""

import signal
import time

import pytest

from lab import daemon, debian, hearing, relay
from lab.conference import JanusEcho, Participant
from lab.deployment import Ingredients, Site
from lab.hosts import wait_for
from lab.links import TwoLinks
from lab.relay import SERVICE
from lab.softphone import RecordedCall, Softphone, bursty_trace

pytestmark = pytest.mark.long

PACKAGES = "janus coturn kamailio kamailio-tls-modules rtpengine-daemon openssl".split()
FRIEND = {4: "198.19.0.2", 6: "2001:db8:d::2"}
SECONDS = 20
WAYS = ("without fectun", "with fectun")


def serve(system, command, port):
    system.start(f"exec {command}")
    wait_for(lambda: f":{port} " in system.host.run("ss", "-tuln").stdout, command, 30)


class World:
    """A service with Debian's programs, and a friend on a public address."""

    def __init__(self, network):
        self.network = network
        self.service = relay.add_service(network)
        self.friend = relay.add_public_host(network, "friend", 8, FRIEND)
        self.system = debian.Guest(self.service, debian.system("services", PACKAGES))

    def add_relay(self, host, *flags, policy=""):
        site, server = daemon.Daemon(host), daemon.Daemon(self.network.far)
        relay.introduce(server, site, add=flags)
        site.extend_policy(policy)
        relay.start(server, site)
        return site, server

    def add_coturn(self):
        serve(self.system, "turnserver -c /etc/turnserver.conf -a -r example.org -u any:any", 3478)

    def meet(self, laptop, kind):
        """Returns the participants, once each has audio and video."""
        stun = [{"urls": f"stun:{SERVICE[4]}"}]
        turn = [{"urls": f"turn:{SERVICE[4]}", "username": "any", "credential": "any"}]
        self.add_coturn()
        if kind == "coturn":
            ours = Participant(laptop, iceServers=turn, iceTransportPolicy="relay")
        else:
            ours = Participant(laptop, iceServers=stun)
        if kind == "janus":
            serve(self.system, "janus --disable-colors", 8088)
            other = JanusEcho(self.service)
        else:
            other = Participant(self.friend, iceServers=stun)
        ours.accept(other.describe(ours.describe()))
        participants = {"at home": ours} | ({} if kind == "janus" else {"by the friend": other})
        for each in participants.values():
            each.wait_for_media()
        return participants


def reports_of(participants, action):
    before = {name: each.report() for name, each in participants.items()}
    action()
    return {name: each.report().since(before[name]) for name, each in participants.items()}


def play_bursts(network):
    network.play(bursty_trace(SECONDS))
    time.sleep(SECONDS + 1)


@pytest.mark.parametrize("kind", ["chromium", "janus", "coturn"])
def test_chromium_behind_a_router_with_audio_and_video(make_network, kind, figure):
    lost = {}
    for way in WAYS:
        with make_network(delay_ms=10) as network:
            world = World(network)
            laptop = Site(network, network.near, 4, Ingredients("random ports")).application
            if way == "with fectun":
                site, _ = world.add_relay(network.near)
            participants = world.meet(laptop, kind)
            reports = reports_of(participants, lambda: play_bursts(network))
            if way == "with fectun":
                outer = [
                    each["outer"] for each in site.status()["relayed_flows"] if each["relayed"]
                ]
                seen = f":{reports['by the friend'].remote_port}" if kind == "chromium" else ""
                assert any(each.endswith(seen) for each in outer)
        for name, report in reports.items():
            label = f"Chromium to {kind}, heard {name}, {way}"
            lost[way, name] = report.audio_lost / (report.audio_lost + report.audio_packets)
            figure(f"{label}: % of audio packets lost", 100 * lost[way, name])
            figure(f"{label}: % concealed", 100 * report.concealed_seconds / report.seconds)
            figure(f"{label}: s of frozen video", report.frozen_seconds)
            assert report.frames > SECONDS and report.audio_packets > 25 * SECONDS
    for name in reports:
        assert lost["with fectun", name] < lost["without fectun", name] / 3


@pytest.mark.parametrize("on_router", [False, True], ids=["on the laptop", "on the router"])
def test_chromium_through_ten_seconds_without_its_first_link(make_network, on_router, figure):
    def outage():
        network.uplinks[0].fail("silence")
        time.sleep(10)
        network.uplinks[0].mend("silence")
        time.sleep(5)

    for way in WAYS:
        with make_network(TwoLinks, delays_ms=(10, 30), rp_filter=2) as network:
            world = World(network)
            laptop = network.add_masqueraded_phone() if on_router else network.near
            if way == "with fectun":
                links = "links: [{device: wan}, {device: wan2, metered: true}]\n"
                daemon.wait_for_links(*world.add_relay(network.near, policy=links))
            reports = reports_of(world.meet(laptop, "chromium"), outage)
        for name, report in reports.items():
            label = (
                f"Chromium's outage, two links on the {'router' if on_router else 'laptop'}, {way}"
            )
            figure(f"{label}: s concealed in all, {name}", report.concealed_seconds)
            figure(f"{label}: s of frozen video, {name}", report.frozen_seconds)
    for report in reports.values():
        assert report.audio_lost < 10 and report.audio_packets > 700
        assert not report.ice_states and report.path_changes == 0


@pytest.mark.parametrize("kind", ["chromium", "janus", "coturn"])
def test_chromium_when_its_relay_dies(network, kind, figure):
    world = World(network)
    laptop = Site(network, network.near, 4, Ingredients("random ports")).application
    _, server = world.add_relay(network.near)
    participants = world.meet(laptop, kind)
    time.sleep(10)

    def kill():
        server.stop(signal.SIGKILL)
        time.sleep(SECONDS)

    for name, report in reports_of(participants, kill).items():
        label = f"Chromium to {kind}, in the {SECONDS} s after its relay's death"
        figure(f"{label}: s of audio missed {name}", SECONDS - report.audio_packets / 50)
    for report in reports_of(participants, lambda: time.sleep(2)).values():
        assert (report.audio_packets > 0) == (kind != "coturn"), "docs/relay.md says otherwise"


def add_provider(world):
    world.system.run(
        "cd /etc/kamailio; openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=provider"
        " -keyout kamailio-selfsigned.key -out kamailio-selfsigned.pem 2>/dev/null"
    )
    serve(world.system, "rtpengine --config-file=/etc/rtpengine/rtpengine.conf -f -E", 2223)
    listen = f"-l udp:{SERVICE[4]}:5060 -l tls:{SERVICE[4]}:5061"
    serve(world.system, f"kamailio -DD -E -A WITH_NAT -A WITH_RTPENGINE -A WITH_TLS {listen}", 5060)


@pytest.mark.parametrize("role", ["calling", "being called", "calling with STUN and TLS"])
def test_baresip_registered_to_kamailio_with_rtpengine(make_network, role, figure):
    concealed = {}
    for way in WAYS:
        with make_network(delay_ms=10) as network:
            world = World(network)
            laptop = Site(network, network.near, 4, Ingredients("random ports")).application
            add_provider(world)
            has_stun, calls = "STUN" in role, role != "being called"
            if way == "with fectun":
                site, _ = world.add_relay(laptop, *["--relay-to", relay.PROVIDER] * (not has_stun))
            if has_stun:
                world.add_coturn()
            ours = Softphone(
                laptop,
                speaks=calls,
                registrar=SERVICE[4] + ";transport=tls" * has_stun,
                stun_server=SERVICE[4] * has_stun,
            )
            theirs = Softphone(world.friend, speaks=not calls, registrar=SERVICE[4])
            caller, callee = (ours, theirs) if calls else (theirs, ours)
            callee.start().wait_for("200 OK")
            call = RecordedCall(
                caller, callee, SERVICE[4] + ";transport=tls" * has_stun, callee.host.name
            )
            call.dial()
            start = time.time()
            play_bursts(network)
            if way == "with fectun":
                flows = [each for each in site.status()["relayed_flows"] if each["relayed"]]
                assert flows and any(each["sip"] for each in flows) != has_stun
            said, heard = (hearing.excerpt(tape, start, SECONDS) for tape in call.hang_up())
        concealed[way] = hearing.compare(said, heard).concealed
        figure(f"baresip {role}, {way}: % of speech concealed", 100 * concealed[way])
    assert concealed["with fectun"] < concealed["without fectun"] / 2


def test_baresip_when_its_relay_dies(network):
    world = World(network)
    laptop = Site(network, network.near, 4, Ingredients("random ports")).application
    add_provider(world)
    _, server = world.add_relay(laptop, "--relay-to", relay.PROVIDER)
    Softphone(world.friend, registrar=SERVICE[4]).start().wait_for("200 OK")
    Softphone(laptop, speaks=True, registrar=SERVICE[4]).dial(SERVICE[4], "friend")
    time.sleep(10)
    server.stop(signal.SIGKILL)
    time.sleep(10)
    for host in (laptop, world.friend):
        host.filter("heard", "input", "udp length 180 counter")
    time.sleep(2)
    hears = [host.counters("heard")[0]["packets"] > 0 for host in (laptop, world.friend)]
    assert hears == [False, True], "docs/relay.md says otherwise"
