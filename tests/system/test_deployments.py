"""Seeded mixes of NAT, routers, containers, bridges, firewalls, marks and links,
each against the same call without fectun."""

import random
import time
from dataclasses import dataclass, replace

import pytest

from lab import daemon, relay
from lab.deployment import (
    BULK_PORT,
    CALLEE_NATS,
    CALLER_NATS,
    CLOSED_PORT,
    MEDIA_PORT,
    Ingredients,
    Site,
    translate,
)
from lab.links import FAULTS
from lab.load import pour, starved
from lab.meeting import Meeting, exchange
from lab.network import DIRECT_TTL, NOT_A_PROBE
from lab.relay import RELAY, SERVICE
from lab.stream import Stream, listen

EVENTS = ("loss", "silence", "late start", "near stops", "far stops")
TROUBLES = ("STUN filtered", "starved", "bulk")
NAT_MEMORY = 3
FIRST_WITH_LINKS = 120
FIRST_WITH_TROUBLE = 180


@dataclass
class Plan:
    caller: Ingredients
    callee: Ingredients
    family: int
    event: str
    rtp: bool

    @staticmethod
    def draw(seed):
        dice = random.Random(seed)
        ends = Ingredients.draw(dice, CALLER_NATS), Ingredients.draw(dice, CALLEE_NATS)
        family, event = dice.choice((4, 4, 6)), EVENTS[seed % len(EVENTS)]
        if seed >= FIRST_WITH_TROUBLE:
            event = TROUBLES[seed % len(TROUBLES)]
        elif seed >= FIRST_WITH_LINKS:
            ends = replace(ends[0], second_link=True), ends[1]
            event = FAULTS[seed % 4] if seed % 4 < len(FAULTS) else event
        return Plan(*ends, family, event, dice.random() < 0.7)


def build(network, plan):
    return Site(network, network.near, plan.family, plan.caller), Site(
        network, network.far, plan.family, plan.callee
    )


def calls(plan, caller, callee):
    ends = caller.application, callee.application, callee.address
    call = Stream(*ends, callee.port, echo=True, hearing_port=MEDIA_PORT, rtp=plan.rtp)
    return call, Stream(*ends, CLOSED_PORT)


def view(stream, plan):
    """All that the two applications can tell of where their packets came from."""
    sources = {each.received.source for each in stream.packets if each.received}
    if plan.caller.nat == "random ports":
        sources = [address for address, _ in sources]
    return sources, {each.echo.source for each in stream.packets if each.echo}


def go_through(plan, network, sites, ends, call):
    """Returns the time from which no packet may be lost."""
    if plan.event == "late start":
        time.sleep(1)
        daemon.start(*ends)
    protected = call.wait_until_tunnelled()
    if plan.event == "loss":
        network.router.filter(
            "loss", "forward", f"{NOT_A_PROBE} udp length > 180 numgen inc mod 21 0 drop"
        )
        time.sleep(2)
        network.router.nft("delete table inet loss")
        assert sum(end.peer()["counters"]["repaired_by_resending"] for end in ends) > 0
        return protected
    if plan.event in FAULTS and plan.caller.second_link:
        daemon.wait_for_links(*ends)
        sites[0].fail_first_link(plan.event)
        time.sleep(4)
    elif plan.event == "STUN filtered":
        network.filter_probes(network.near if plan.family == 4 else network.far)
        time.sleep(3)
    elif plan.event == "starved":
        with starved(ends[plan.rtp]):
            time.sleep(2)
        return time.time()
    elif plan.event == "bulk":
        pour(sites[0].application, sites[1].application, sites[1].address, BULK_PORT, 1)
        time.sleep(2)
        # It overfills a shaper, with or without fectun.
        return time.time() if plan.callee.sqm else 0
    elif plan.event == "silence":
        call.pause(14)
        call.wait_until_tunnelled()
    elif plan.event.endswith("stops"):
        for site in sites:
            site.shorten_nat_memory(NAT_MEMORY)
        time.sleep(NAT_MEMORY + 1)
        ends[plan.event == "far stops"].stop()
        time.sleep(1)
    return 0


def assert_doctor_is_right(ends, call, after_bulk):
    """It says that all is well if the call is protected both ways, and only then."""
    began = time.time()
    reports = daemon.diagnose(*ends)
    echoed = [each for each in call.since(began) if each.echoed]
    protected = sum(each.tunnelled and each.echo.ttl > DIRECT_TTL for each in echoed) / len(echoed)
    for report in reports:
        is_well = protected > 0.5 and not (after_bulk and "note: congested" in report.stdout)
        assert ("No problem found" in report.stdout) == is_well, report.stdout
        assert report.returncode == 0 or protected <= 0.5


QUICK_SEEDS = (0, 2, 3, 4, FIRST_WITH_LINKS, FIRST_WITH_LINKS + 2, FIRST_WITH_TROUBLE)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(seed, marks=[pytest.mark.long] * (seed not in QUICK_SEEDS))
        for seed in range(225)
    ],
)
def test_the_applications_get_what_they_got_without_fectun(make_network, seed):
    plan = Plan.draw(seed)
    print(plan)
    plain, plain_closed = calls(plan, *build(make_network(), plan))
    with plain, plain_closed:
        time.sleep(1.5)
    assert plain.packets[-1].echoed

    network = make_network()
    sites = build(network, plan)
    ends = [daemon.Daemon(site.daemon_host) for site in sites]
    daemon.introduce(*ends, far_flags=sites[1].init_flags())
    if plan.caller.second_link:
        ends[0].extend_policy("links: [{device: wan}, {device: wan2}]\n")
    if plan.event != "late start":
        daemon.start(*ends)
    is_link_out = plan.event in FAULTS and plan.caller.second_link
    call, closed = calls(plan, *sites)
    with call, closed:
        whole_from = go_through(plan, network, sites, ends, call)
        if not plan.event.endswith("stops") and not is_link_out:
            assert_doctor_is_right(ends, call, plan.event == "bulk")

    assert view(call, plan) == view(plain, plan) and not call.faulty
    # A neighbour's address can take a second to be found, with or without fectun.
    first = next(each.sent for each in call.packets if each.echoed)
    missing = [each for each in call.since(max(first, whole_from)) if not each.echoed]
    may_miss = 2 if plan.event in ("loss", "deleted", "no carrier") else 0
    assert len(missing) <= may_miss, "the loss event drops about 10, and a dead link 200"
    last = call.packets[-1]
    goes_directly = plan.event.endswith("stops") or plan.event in ("STUN filtered", "starved")
    assert (last.tunnelled and last.echo.ttl > DIRECT_TTL) != goes_directly
    assert plan.rtp or call.probes == 0 or plan.event.endswith("stops")
    assert any(each.received for each in closed.packets) == any(
        each.received for each in plain_closed.packets
    )


RELAY_EVENTS = ("loss", "mute", "site restarts", "relay restarts", "relay stops", "starved")


def put_relay(network, behind_nat):
    """Returns its host."""
    if not behind_nat:
        return network.far
    network.far.forward()
    rules = "snat {0} to {1}", 'iifname "wan" {0} daddr {1} dnat {0} to {2}'
    families = ("ip", RELAY[4], "10.21.0.2"), ("ip6", RELAY[6], "fd00:21::2")
    out, into = ([rule.format(*each) for each in families] for rule in rules)
    translate(network.far, '; oifname "wan" '.join(out), "\n".join(into))
    return network.attach(network.add_host("machine"), network.far, 21)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.long] * (seed >= 4)) for seed in range(80)]
)
def test_a_relayed_call_from_an_untidy_site_keeps_one_address(network, seed):
    dice = random.Random(seed)
    made_of = replace(Ingredients.draw(dice, CALLER_NATS), second_link=seed % 4 == 3)
    family, tunnel = dice.choice((4, 4, 6)), dice.choice((4, 6))
    ice = family == 6 or dice.random() < 0.5
    event = dice.choice(FAULTS) if made_of.second_link else RELAY_EVENTS[seed % len(RELAY_EVENTS)]
    print(made_of, family, tunnel, ice, event)
    service = relay.add_service(network)
    home = Site(network, network.near, family, made_of)
    # A routed site is routed in one family.
    tunnel = family if made_of.nat == "none" else tunnel
    site = daemon.Daemon(home.daemon_host)
    server = daemon.Daemon(put_relay(network, dice.random() < 0.4))
    endpoint = RELAY[4] if tunnel == 4 else f"[{RELAY[6]}]"
    relay.introduce(server, site, init=["--endpoint", endpoint], add=["--relay-to", relay.PROVIDER])
    if made_of.second_link:
        site.extend_policy("links: [{device: wan}, {device: wan2}]\n")
    ends = home.application, service, SERVICE[family]
    # Before any daemon runs. This also finds the neighbours' addresses.
    with listen(home.application, SERVICE[family], 0) as client, listen(
        service, ends[2], 53
    ) as dns:
        direct = exchange(client, dns, (ends[2], 53), bytes(30))[0].source[0]
    relay.start(server, site)

    with Meeting(*ends, 3478 if ice else 10000, ice, MEDIA_PORT) as call:
        time.sleep(1.5)
        whole_from = time.time()
        if event == "loss":
            network.router.filter(
                "loss", "forward", "udp length > 200 th dport 51900 numgen inc mod 21 0 drop"
            )
            time.sleep(2)
            network.router.nft("delete table inet loss")
        elif event == "mute":
            home.shorten_nat_memory(NAT_MEMORY)
            call.pause(NAT_MEMORY + 2)
        elif event == "starved":
            with starved(server if ice else site):
                time.sleep(3)
            whole_from = time.time()
        elif event in FAULTS:
            daemon.wait_for_links(site, server)
            home.fail_first_link(event)
            time.sleep(3)
        else:
            end = site if event == "site restarts" else server
            end.stop()
            if event != "relay stops":
                end.start()
            time.sleep(2)
            whole_from = time.time()
        time.sleep(1)
        diagnosis = site.command("doctor") if event in ("loss", "starved") else None

    assert call.addresses[0] == RELAY[family] and not call.faulty
    assert call.lost(whole_from) <= (0 if event in RELAY_EVENTS[1:] else 2)
    if event == "relay stops":
        assert call.addresses[1:] == [direct]
    elif event.endswith("restarts"):
        assert call.addresses[1:] in ([], [direct], [direct, RELAY[family]])
    else:
        assert len(call.sources) == 1
    if diagnosis:
        assert ("No problem found" in diagnosis.stdout) == (event == "loss"), diagnosis.stdout
