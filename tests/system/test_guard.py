"""`when_down: drop` and `direct: false`, judged by what a router on the path overhears."""

import json
import random
import shutil
import signal
import time

import pytest

from lab import ROOT, daemon
from lab.deployment import CALLEE_NATS, CALLER_NATS, MEDIA_PORT, Ingredients, Site, translate
from lab.hosts import wait_for
from lab.links import TwoLinks
from lab.network import FAR, NEAR
from lab.stream import Stream, listen, receive


def call_briefly(sender, hearer, address, **options):
    with Stream(sender, hearer, address, **{"count": 25, "echo": True, **options}) as call:
        return call.finish()


def assert_whole(call):
    fates = "".join("." if each.echoed else "e" if each.received else "x" for each in call.packets)
    assert fates == "." * len(fates) and not call.faulty


def dropping(network, at_both_ends=False):
    near, far = daemon.pair(network)
    for end in (near, far)[: 1 + at_both_ends]:
        end.policy["peers"][0]["when_down"] = "drop"
    return near, far


def has_guard(host):
    return "_guard" in host.run("nft", "list", "tables").stdout


def reboot(end):
    """As far as the kernel's tables go."""
    end.stop(signal.SIGKILL)
    wait_for(lambda: "live" not in end.host.run("nft", "list", "tables").stdout, "its end")
    end.host.nft("flush ruleset")
    return end.command("guard")


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(8, 60))]
)
def test_in_an_untidy_deployment_a_call_is_whole_and_secret_through_a_death(network, seed):
    dice = random.Random(seed)
    family = dice.choice((4, 4, 6))
    caller = Site(network, network.near, family, Ingredients.draw(dice, CALLER_NATS))
    callee = Site(network, network.far, family, Ingredients.draw(dice, CALLEE_NATS))
    ends = daemon.Daemon(caller.daemon_host), daemon.Daemon(callee.daemon_host)
    roaming = ["--networks", caller.routed_network or "endpoint"]
    daemon.introduce(*ends, roaming, callee.init_flags())
    for end in (ends, ends[:1], ends[1:])[seed % 3]:
        text = end.config.read_text()
        end.config.write_text(text.replace("    public_key:", "    when_down: drop\n    public_key:"))
    daemon.start(*ends)
    clear = network.overhear()
    hosts = caller.application, callee.application, callee.address
    options = dict(port=callee.port, hearing_port=MEDIA_PORT, echo=True)
    if seed % 3 == 2:
        wait_for(lambda: has_guard(caller.daemon_host), "the caller to keep to it")
    assert_whole(call_briefly(*hosts, **options, size=lambda number: 3000 if number % 5 else 172))
    with Stream(*hosts, **options) as call:
        call.wait_until_tunnelled()
        ends[seed // 3 % 2].stop(signal.SIGKILL)
        time.sleep(1.5)
        ends[seed // 3 % 2].start()
        call.wait_until_tunnelled()
    assert clear() == 0 and not call.faulty


@pytest.mark.parametrize("asker", [0, 1], ids=["own policy", "the peer's"])
def test_nothing_leaks_whatever_becomes_of_the_daemon(network, asker):
    ends = daemon.pair(network)
    ends[asker].policy["peers"][0]["when_down"] = "drop"
    daemon.start(*ends)
    near = ends[0]
    wait_for(lambda: has_guard(network.near), "the guard")
    clear = network.overhear()
    with Stream(network.near, network.far, FAR[6], echo=True, interval=0.005) as call:
        call.wait_until_tunnelled()
        near.signal(signal.SIGSTOP)
        network.near.nft("flush ruleset")
        time.sleep(1.5)
        near.signal(signal.SIGCONT)
        call.wait_until_tunnelled()
        for ending in signal.SIGKILL, signal.SIGTERM:
            near.stop(ending)
            time.sleep(0.3)
            near.start()
            call.wait_until_tunnelled()
        network.router.filter("wall", "forward", "udp dport 51900 drop")
        wait_for(lambda: near.peer()["direct_flows"], "the peer to be given up")
        assert near.peer()["direct_flows"][0]["dropped"]
    assert reboot(near).returncode == 0
    assert len(call_briefly(network.near, network.far, FAR[4]).lost()) == 25
    near.start()
    assert len(call_briefly(network.near, network.far, FAR[4]).lost()) == 25
    assert clear() == 0


def test_no_mark_or_priority_gets_a_packet_past_it(network):
    near, far = dropping(network)
    daemon.start(near, far)
    tun = json.loads(network.near.run("ip", "-j", "link", "show", "fectun0").stdout)[0]["ifindex"]
    values = [0xFEC00000 | tun, 0xFEC10000 | tun, 0xFEC20000 | 51900, 0xFFFFFFFF, 1]
    each = ", ".join(f"{place} : {value}" for place, value in enumerate(values))
    network.near.filter("marks", "output", f"udp dport 10000 meta mark set numgen inc mod 5 map {{ {each} }}")
    network.near.nft(
        'table netdev late { chain out { type filter hook egress device "wan" priority -500; '
        "udp dport 10002 meta priority set 1; }; }"
    )
    clear = network.overhear()
    for port in 10000, 10002:
        assert_whole(call_briefly(network.near, network.far, FAR[4], port=port))
    near.stop()
    for port in 10000, 10002:
        call_briefly(network.near, network.far, FAR[4], port=port)
    assert clear() == 0


@pytest.mark.parametrize("route", ["nexthop via 10.1.0.1 nexthop via 10.1.0.9", "via inet6 fd00:1::1"])
def test_no_kind_of_route_passes_the_peers_network_off_as_a_lan(network, route):
    near, _ = dropping(network)
    near.policy["peers"][0]["networks"] = ["10.4.0.0/24"]
    near.save()
    phone = network.add_phone(network.far, 4)
    network.router.ip("address add 10.1.0.9/24 dev near")
    network.near.ip(f"route add 10.4.0.0/24 {route}")
    network.near.run("ping", "-c", 1, "-w", 10, "fd00:1::1")
    assert_whole(call_briefly(network.near, phone, "10.4.0.2"))
    near.command("guard").check_returncode()
    assert len(call_briefly(network.near, phone, "10.4.0.2").lost()) == 25


@pytest.mark.parametrize("first", ["the PBX", "the phone"])
def test_a_phone_that_has_the_tunnels_port_is_guarded_too(network, first):
    near, _ = dropping(network)
    near.save()
    near.command("guard").check_returncode()
    if first == "the phone":
        call_briefly(network.far, network.near, NEAR[4], source_port=51900, echo=False)
    call = call_briefly(network.near, network.far, FAR[4], port=51900, source_port=10000)
    assert len(call.lost()) == 25


def test_a_call_that_a_reload_no_longer_names_is_freed(network):
    ends = dropping(network)
    daemon.start(*ends)
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
        for end in ends:
            end.policy["protect"] = [{"ports": [7000]}]
            end.reload()
        freed = time.time() + 1
        time.sleep(2)
    assert call.since(freed) and all(each.echoed for each in call.since(freed))


def test_cleanup_beside_a_running_daemon_loses_nothing(network):
    near, far = dropping(network)
    daemon.start(near, far)
    state = network.far.directory / "state/guard-fectun0.json"
    wait_for(state.exists, "the state")
    far.command("cleanup").check_returncode()
    wait_for(state.exists, "the state to return")
    reboot(far)
    assert len(call_briefly(network.far, network.near, NEAR[4]).lost()) == 25


def test_a_device_that_appears_while_the_daemon_is_down_is_no_way_out(make_network):
    network = make_network(rp_filter=0)
    near, _ = dropping(network)
    near.save()
    near.command("guard").check_returncode()
    network.near.ip(f"link add dock type veth peer name dock netns {network.router.pid}")
    network.router.ip("address add 10.9.0.1/24 dev dock", "link set dock up")
    network.near.ip("address add 10.9.0.2/24 dev dock", "link set dock up", f"route add {FAR[4]} via 10.9.0.1")
    assert len(call_briefly(network.near, network.far, FAR[4]).lost()) == 25
    assert_whole(call_briefly(network.near, network.far, FAR[4], port=5060))


def test_only_what_the_rules_name_for_that_peer_is_guarded(network):
    near, far = dropping(network)
    near.add_peer(daemon.Daemon(network.router), ["10.1.0.1"])
    near.policy["protect"] = [
        {"name": "not this", "ports": [10002], "exclude": True},
        {"name": "another's", "ports": [7000], "peers": ["router"]},
        {"name": "marked", "ports": [8000], "dscp": ["ef"]},
        {"name": "v6", "ports": [9000], "networks": ["fd00:2::/64"]},
        {"name": "voice", "ports": ["10000-10010"]},
    ]
    near.save()
    near.command("guard").check_returncode()

    def passes(address, port, tos=0, hearer=network.far):
        with listen(hearer, address, port) as ear, network.near.socket(address) as mouth:
            mouth.bind(("", 4000))
            mouth.setsockopt(0, 1, tos)
            ear.settimeout(0.3)
            try:
                mouth.sendto(b"speech", (address, port))
                return bool(receive(ear))
            except OSError:
                return False

    assert passes(FAR[4], 10002) and passes(FAR[4], 7000) and passes(FAR[4], 8000)
    assert passes(FAR[4], 9000) and passes("10.1.0.1", 10000, hearer=network.router)
    assert not (passes(FAR[4], 10000) or passes(FAR[4], 8000, 0xB8) or passes(FAR[6], 9000))


def test_a_roaming_peers_own_call_stays_guarded_and_its_neighbours_goes_on(network):
    laptop = network.add_phone(network.near, 3)
    neighbour = network.add_phone(network.near, 4)
    translate(network.near, "masquerade")
    roamer, pbx = daemon.Daemon(laptop), daemon.Daemon(network.far)
    roamer.add_peer(pbx, [FAR[4]], endpoint=FAR[4], when_down="drop")
    pbx.add_peer(roamer, "endpoint")
    daemon.start(roamer, pbx)
    clear = network.overhear()
    assert_whole(call_briefly(laptop, network.far, FAR[4]))
    roamer.stop()
    wait_for(lambda: "11000" in (network.far.directory / "state/guard-fectun0.json").read_text(), "the state")
    reboot(pbx)
    call_briefly(network.far, laptop, NEAR[4], port=11000, source_port=10000)
    pbx.start()
    call_briefly(network.far, laptop, NEAR[4], port=11000, source_port=10000)
    assert clear() == 0
    assert_whole(call_briefly(neighbour, network.far, FAR[4], port=10002))


@pytest.mark.parametrize("how", ["reload", "restart", "another interface", "cleanup"])
def test_what_lifts_it_lifts_all_of_it(network, how):
    near, far = dropping(network)
    daemon.start(near, far)
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
    near.policy["peers"][0]["when_down"] = "bypass"
    if how == "reload":
        near.reload()
    elif how != "cleanup":
        near.stop()
        near.policy["interface"] = "fectun0" if how == "restart" else "voice0"
        daemon.start(near)
    if how != "cleanup":
        wait_for(lambda: not list(network.directory.glob("*/state/*")), "the state to go")
    for end in near, far:
        end.stop()
        if how == "cleanup":
            end.command("cleanup").check_returncode()
        assert not has_guard(end.host) and not list(end.host.directory.glob("state/*"))
    assert_whole(call_briefly(network.near, network.far, FAR[4]))


def test_a_policy_that_no_longer_loads_lifts_nothing(network):
    near, far = dropping(network)
    daemon.start(near, far)
    wait_for((network.near.directory / "state/guard-fectun0.json").exists, "the state")
    near.config.write_text(near.config.read_text()[:-3])
    near.stop(signal.SIGKILL)
    assert near.command("run").returncode != 0
    assert len(call_briefly(network.near, network.far, FAR[4]).lost()) == 25


def test_state_of_format_1_is_read_and_damaged_state_is_set_aside(network):
    near, far = daemon.pair(network)
    state = network.near.directory / "state/guard-fectun0.json"
    state.parent.mkdir()
    shutil.copy(ROOT / "tests/system/guard-format-1.json", state)
    near.start()
    assert len(call_briefly(network.near, network.far, FAR[4]).lost()) == 25
    near.stop()
    state.write_text(damaged := state.read_text()[:50])
    near.start()
    assert "cannot read the guard's state" in near.log()
    assert state.with_suffix(".json.damaged").read_text() == damaged


def test_doctor_says_when_the_state_cannot_be_saved(network):
    near, far = dropping(network)
    near.policy["state_directory"] = "/proc/fectun"
    daemon.start(near, far)
    assert "problem: guard: cannot write /proc/fectun" in near.command("doctor").stdout
    assert_whole(call_briefly(network.near, network.far, FAR[4]))


def test_a_dropped_call_outlives_its_link(make_network):
    network = make_network(TwoLinks, rp_filter=2)
    near, far = dropping(network)
    near.policy["links"] = network.listed()
    daemon.start(near, far)
    daemon.wait_for_links(near, far)
    clear = network.overhear()
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
        network.uplinks[0].fail("deleted")
        wait_for(lambda: near.peer()["links"][1]["state"] == "active", "the other link")
        call.wait_until_tunnelled()
    assert len({each.received.source for each in call.packets if each.received}) == 1
    assert clear() == 0


def private_sites(network):
    """Each router has a phone on a network that the path between them does not carry."""
    phones = []
    for router, subnet in (network.near, 3), (network.far, 4):
        router.forward()
        phones.append(network.attach(network.add_host(f"phone{subnet}"), router, subnet))
    near, far = daemon.Daemon(network.near), daemon.Daemon(network.far)
    near.add_peer(far, ["10.4.0.0/24", "fd00:4::/64"], endpoint=FAR[4], direct=False)
    far.add_peer(near, ["10.3.0.0/24", "fd00:3::/64"], direct=False)
    return near, far, phones


@pytest.mark.parametrize("routers", ["plain", "masquerading", "with no default route"])
def test_networks_with_no_direct_path_are_joined(network, routers):
    near, far, phones = private_sites(network)
    for host, other, gateway in (network.near, FAR[4], "10.1.0.1"), (network.far, NEAR[4], "10.2.0.1"):
        if routers == "masquerading":
            translate(host, "masquerade")
        elif routers != "plain":
            host.ip("route del default", "route del ::/0", f"route add {other} via {gateway}")
    daemon.start(near, far)
    clear = network.overhear()
    for caller, callee, source, address in (*phones, "10.3.0.2", "10.4.0.2"), (*phones[::-1], "fd00:4::2", "fd00:3::2"):
        call = call_briefly(caller, callee, address, size=lambda number: 40 + 150 * number)
        assert_whole(call)
        assert {each.received.source for each in call.packets} == {(source, 11000)}
        assert {each.echo.source for each in call.packets} == {(address, 10000)}
    if routers == "with no default route":
        network.near.filter("calls", "forward", 'oifname "fectun0" accept')
    assert near.command("doctor").returncode == 0
    near.stop()
    call_briefly(*phones, "10.4.0.2")
    assert clear() == 0


def test_this_hosts_own_lans_are_never_taken(network):
    near, far, phones = private_sites(network)
    near.policy["peers"][0]["networks"] = ["10.0.0.0/8"]
    daemon.start(near, far)
    later = network.attach(network.add_host("later"), network.near, 5)
    inner = network.attach(network.add_host("inner"), later, 6)
    later.forward()
    network.near.ip("route add 10.6.0.0/24 via 10.5.0.2")
    wait_for(lambda: "10.6.0.0" in (network.near.directory / "state/guard-fectun0.json").read_text(), "the survey")
    assert_whole(call_briefly(phones[0], inner, "10.6.0.2"))
    assert_whole(call_briefly(network.near, later, "10.5.0.2"))
    # Another router on the uplink's own LAN.
    network.router.ip("address add 10.1.0.9/24 dev near", "address add 10.8.0.1/32 dev lo")
    network.near.ip("route add 10.8.0.0/24 via 10.1.0.9")
    wait_for(lambda: "10.8.0.0" in (network.near.directory / "state/guard-fectun0.json").read_text(), "the survey")
    assert_whole(call_briefly(network.near, network.router, "10.8.0.1"))
    assert near.peer()["counters"]["packets_sent"] == 0
    assert_whole(call_briefly(*phones, "10.4.0.2"))


@pytest.mark.parametrize("said_at", ["neither end", "one end"])
def test_without_its_own_policys_word_a_host_delivers_nothing_and_doctor_says_why(network, said_at):
    near, far, phones = private_sites(network)
    far.policy["peers"][0]["direct"] = True
    near.policy["peers"][0]["direct"] = said_at == "neither end"
    daemon.start(near, far)
    with Stream(*phones, "10.4.0.2") as call:
        for end in (near, far)[: 1 + (said_at == "one end")]:
            report = end.command("doctor").stdout
            assert "problem: no direct path:" in report and "`direct: false`" in report, report
    assert len(call.lost()) == len(call.packets)


def test_a_hub_passes_calls_from_one_peer_to_another(network):
    near, far, phones = private_sites(network)
    third = daemon.Daemon(network.attach(network.add_host("third"), network.router, 5))
    third.host.ip("address add 10.7.0.2/32 dev lo")
    near.add_peer(third, ["10.7.0.2"], endpoint="10.5.0.2", direct=False)
    third.add_peer(near, ["10.4.0.0/24"], direct=False)
    far.policy["peers"][0]["networks"].append("10.7.0.2")
    daemon.start(near, far, third)
    with Stream(third.host, phones[1], "10.4.0.2", bound="10.7.0.2", count=25) as call:
        assert not call.finish().lost()
