"""Each fault that `fectun doctor` knows is provoked, and must be named with its remedy."""

import contextlib
import time

import pytest

from lab import daemon
from lab.hosts import wait_for
from lab.network import FAR
from lab.stream import Stream


def diagnose(end, stream):
    with stream:
        return end.command("doctor")


def expect(result, topic, remedy):
    assert result.returncode == 1
    assert f"problem: {topic}:" in result.stdout and remedy in result.stdout, result.stdout
    assert ("forwarding off" in result.stdout) == (topic == "forwarding off"), result.stdout


@pytest.fixture
def call(network):
    return Stream(network.near, network.far, FAR[4])


def test_a_healthy_call(daemons, call):
    result = diagnose(daemons[1], call)
    assert result.returncode == 0 and "No problem found; 1 flow protected" in result.stdout, result.stdout


def test_a_policy_that_was_edited_but_not_reloaded(daemons):
    near = daemons[0]
    near.policy["protect"][0]["budget"] = "60ms"
    near.save()
    expect(near.command("doctor"), "policy not applied", "reload")
    near.reload()
    assert near.command("doctor").returncode == 0


@pytest.mark.parametrize(
    "rule, words",
    [
        ('oifname != "fectun0" udp dport 10000-20000 drop', "drops every call"),
        ('oifname { "lo", "fectun0" } accept', "name the uplink's device"),
        ('oifname "fectun*" accept', "name the uplink's device"),
    ],
)
def test_a_firewall_rule_that_names_the_device_even_with_no_daemon(network, rule, words):
    near, far = daemon.pair(network)
    near.save()
    network.near.filter("voice_only_in_fectun", "postrouting", rule)
    expect(near.command("doctor"), "firewall", words)
    daemon.start(near, far)
    report = near.command("doctor")
    expect(report, "firewall", "table inet voice_only_in_fectun")
    assert report.stdout.count("problem:") == 1


def test_a_roaming_peer_that_is_away_is_only_a_note(network, daemons):
    daemons[1].add_peer(daemon.Daemon(network.router), "endpoint")
    daemons[1].reload()
    result = daemons[1].command("doctor")
    assert result.returncode == 0 and "note: peer away" in result.stdout, result.stdout


def test_no_daemon(network):
    near, _ = daemon.pair(network)
    near.save()
    result = near.command("doctor")
    assert (
        result.returncode == 1
        and "not running" in result.stderr
        and "systemctl start" in result.stderr
    )


def test_an_unreachable_peer(network, call):
    near, _ = daemon.pair(network)
    near.start()
    expect(diagnose(near, call), "peer unreachable", "port is blocked")


@pytest.mark.parametrize("mistaken", [0, 1])
def test_a_wrong_key(network, call, mistaken):
    ends = daemon.pair(network)
    ends[mistaken].policy["peers"][0]["public_key"] = daemon.Daemon(network.router).public_key
    for end in ends:
        end.start()
    expect(diagnose(ends[1], call), "wrong key", ends[1 - mistaken].public_key)


def test_ports_that_the_policy_misses(network, daemons):
    expect(
        diagnose(daemons[0], Stream(network.near, network.far, FAR[4], 30000)),
        "policy misses the ports",
        "30000",
    )


def test_an_address_that_the_policy_misses(network, daemons):
    network.far.ip("address add 10.2.0.7/24 dev wan")
    expect(
        diagnose(daemons[0], Stream(network.near, network.far, "10.2.0.7")),
        "policy misses the address",
        "10.2.0.7",
    )


@pytest.mark.parametrize(
    "side, hook, rule, remedy",
    [
        (1, "input", "udp dport 51900 drop", "udp dport 51900 accept"),
        (0, "output", "udp dport 51900 drop", "udp sport 51900 accept"),
    ],
)
def test_a_firewall(daemons, call, side, hook, rule, remedy):
    daemons[side].host.filter("wall", hook, rule)
    expect(diagnose(daemons[side], call), "firewall", remedy)


@pytest.fixture
def upload(network):
    """It slowly overfills the class that has all but the call's port."""
    network.near.run(
        "tc",
        "-batch",
        "-",
        stdin="""qdisc add dev wan root handle 1: htb default 20
        class add dev wan parent 1: classid 1:1 htb rate 1mbit
        class add dev wan parent 1:1 classid 1:a htb rate 400kbit ceil 1mbit prio 0
        class add dev wan parent 1:1 classid 1:20 htb rate 100kbit ceil 300kbit prio 1
        qdisc add dev wan parent 1:20 bfifo limit 9000
        filter add dev wan parent 1: prio 1 protocol ip u32 match ip dport 10000 0xffff flowid 1:a
        """,
    )
    return Stream(network.near, network.router, "10.1.0.1", 443, size=lambda _: 780)


def test_a_shapers_class_is_named_if_the_other_fills_in_mid_call(daemons, call, upload):
    with call:
        call.wait_until_tunnelled()
        with upload:
            reports = []

            def names_the_class():
                reports.append(daemons[0].command("doctor").stdout)
                return "in the class 1:a of wan" in reports[-1]

            wait_for(names_the_class, "the remedy", 20)
    assert "line full" not in reports[-1]


def test_a_shaper_that_favours_only_the_calls_ports(network, daemons, call, upload):
    def is_full():
        queue = network.near.run("tc", "-s", "qdisc", "show", "dev", "wan", "parent", "1:20")
        return "dropped 0," not in queue.stdout

    with contextlib.ExitStack() as running:
        running.enter_context(upload)
        wait_for(is_full, "the queue to fill", 20)
        running.enter_context(call)
        wait_for(
            lambda: [
                flow for flow in daemons[0].peer()["direct_flows"] if flow["cause"] == "slower"
            ],
            "it",
            20,
        )
        result = daemons[0].command("doctor")
        expect(result, "tunnel slower", "in the class 1:a of wan")
        network.near.run(*result.stdout.split("as the call is: ")[1].splitlines()[0].split())
        mended = time.time()
        wait_for(
            lambda: any(each.tunnelled for each in call.since(mended)), "the remedy to work", 30
        )


def test_other_traffic_is_no_problem_beside_a_protected_call(network, daemons, call):
    with call, Stream(network.near, network.far, FAR[4], 5000), Stream(
        network.near, network.router, "10.1.0.1", 12000
    ):
        assert daemons[0].command("doctor").returncode == 0


def test_a_site_that_filters_stun_is_named_at_both_ends(network, daemons):
    network.filter_probes(network.near)
    with Stream(network.near, network.far, FAR[4], echo=True):
        wait_for(
            lambda: [flow["cause"] for flow in daemons[0].peer()["direct_flows"]] == ["filtered"],
            "the filter to be noticed",
        )
        near, far = daemon.diagnose(*daemons)
    expect(near, "probes filtered", "let STUN through")
    expect(far, "one way only", "at the end that sends it")


def test_a_call_that_may_end_at_a_neighbour_is_a_note_but_not_all_is_well(network, call):
    near, far = daemon.pair(network)
    near.policy["peers"][0]["networks"].append("10.1.0.1")
    daemon.start(near, far)
    with Stream(network.near, network.router, "10.1.0.1", 12000):
        time.sleep(1)
        result = diagnose(near, call)
    assert result.returncode == 0 and "note: " in result.stdout, result.stdout
    assert "Not every call is protected" in result.stdout


def test_an_excluded_call_is_direct_on_purpose(network):
    ends = daemon.pair(network)
    for end in ends:
        end.policy["protect"].insert(0, {"ports": 10000, "exclude": True})
    daemon.start(*ends)
    with Stream(network.near, network.far, FAR[4], echo=True):
        assert all("No problem found" in each.stdout for each in daemon.diagnose(*ends))


def test_rp_filter_on_an_asymmetric_route(network, daemons, call):
    network.far.ip(
        "link add other type veth peer name unused",
        "link set other up",
        "route add 10.1.0.0/24 dev other",
    )
    expect(diagnose(daemons[1], call), "rp_filter", "rp_filter=2")


@pytest.mark.parametrize("outbound", [False, True])
def test_forwarding_off(network, outbound):
    near, far = daemon.pair(network)
    phone = network.add_phone(network.far, 4)
    near.policy["peers"][0]["networks"] = "10.4.0.0/24"
    network.far.sysctl("net/ipv4/ip_forward", 0)
    daemon.start(near, far)
    stream = (
        Stream(phone, network.near, "10.1.0.2")
        if outbound
        else Stream(network.near, phone, "10.4.0.2")
    )
    expect(diagnose(far, stream), "forwarding off", "net.ipv4.ip_forward=1")
