"""Release 1.0.0 as a peer, and its example policies and the recipes of its manual on today's daemon."""

import re
import statistics
import time

import pytest

from lab import RELEASE, daemon
from lab.deployment import MEDIA_PORT, Ingredients, Site, translate
from lab.hosts import wait_for
from lab.network import FAR, NEAR, NOT_A_PROBE
from lab.stream import Stream


@pytest.fixture(autouse=True)
def release():
    if not (RELEASE / "fectun").exists():
        pytest.skip("scripts/build-release has not been run")


def make_old(end):
    end.program = RELEASE / "fectun"
    end.policy.pop("capture", None)
    return end


def block_of(page, starts_with):
    blocks = re.findall(r"```\w*\n(.*?)```", (RELEASE / "source/docs" / page).read_text(), re.S)
    return next(block for block in blocks if block.startswith(starts_with))


def assert_protected(sender, hearer, address, port=MEDIA_PORT):
    with Stream(sender, hearer, address, port, echo=True) as call:
        call.wait_until_tunnelled()
    assert all(each.echoed for each in call.packets) and not call.faulty


@pytest.mark.parametrize("old, family", [(0, 4), (1, 6)], ids=["it dials", "it answers"])
def test_each_accepts_the_others_line_and_losses_are_repaired_both_ways(
    network, capture, old, family
):
    ends = daemon.Daemon(network.near), daemon.Daemon(network.far)
    make_old(ends[old])
    flags = [["--networks", "endpoint"], ["--endpoint", FAR[4] if family == 4 else f"[{FAR[6]}]"]]
    flags[1 - old] += ["--capture", capture]
    daemon.introduce(*ends, *flags)
    daemon.start(*ends)
    with Stream(network.near, network.far, FAR[family], echo=True) as call:
        call.wait_until_tunnelled()
        network.router.filter(
            "loss", "forward", f"{NOT_A_PROBE} udp length > 180 numgen inc mod 21 0 drop"
        )
        time.sleep(3)
        network.router.nft("delete table inet loss")
        ends[1 - old].stop()
        time.sleep(0.5)
    assert sum(not each.echoed for each in call.packets) <= 3, "about 15 were dropped"
    assert not call.faulty and ends[old].peer()["counters"]["malformed_frames"] == 0


@pytest.mark.parametrize("old", [True, False])
def test_a_fast_flow_gets_span_parity_only_for_a_peer_that_decodes_it(network, old):
    near, far = daemon.pair(network, capture="routed", scheme="adaptive")
    if old:
        make_old(far)
    daemon.start(near, far)
    network.router.filter("loss", "forward", "udp length > 180 numgen inc mod 21 0 drop")
    with Stream(network.near, network.far, FAR[4], interval=0.004) as call:
        wait_for(
            lambda: far.peer()["counters"]["repaired_by_parity"] >= 20, "repairs by parity", 30
        )
        wait_for(
            lambda: (near.peer()["flows"][0]["span_parity"] == 0) == old, "the right kind of code"
        )
    assert not call.faulty and far.peer()["counters"]["malformed_frames"] == 0


@pytest.mark.parametrize("old", [True, False])
def test_a_call_after_a_lossy_one_gets_a_steady_delay_from_either_sender(network, old):
    near, far = daemon.pair(network, capture="routed")
    if old:
        make_old(near)
    daemon.start(near, far)
    network.router.filter("loss", "forward", "udp length > 180 numgen inc mod 5 0 drop")
    with Stream(network.near, network.far, FAR[4]):
        wait_for(lambda: any(each["delay_ms"] for each in far.peer()["flows"]), "a delay", 30)
    network.router.nft("delete table inet loss")
    with Stream(network.near, network.far, FAR[4], 10002, count=50) as call:
        call.finish()
    given, told = far.peer()["flows"][-1], near.peer()["flows"][-1]
    delay = statistics.median(each.received.arrived - each.sent for each in call.packets)
    assert given["delivery"] == "auto" and 0 < given["delay_ms"] <= 100
    assert max(given["delay_ms"] - 5, given["delay_ms"] / 2) <= 1000 * delay <= given["delay_ms"] + 50
    assert given["disagreement"] is None and told["disagreement"] is None
    assert f" {given['delay_ms']:.0f} ms\n" in far.command("status").stdout
    assert near.peer()["counters"]["malformed_frames"] == 0


LAYOUTS = {
    "laptop": (Ingredients("random ports"), Ingredients()),
    "cloud": (Ingredients(), Ingredients("1:1")),
    "container": (Ingredients(), Ingredients(container=True)),
    "router": (Ingredients("keeps ports", on_router=True), Ingredients()),
}
PUBLIC = "203.0.113.2"


# Not 1.0.0 on a router that masquerades: it cannot send a flow directly once it has captured it.
@pytest.mark.parametrize(
    "layout, old",
    [(name, old) for name in LAYOUTS for old in (0, 1) if (name, old) != ("router", 0)],
)
def test_facing_it_a_new_policy_leaves_a_translated_call_whole(network, layout, old):
    caller, callee = LAYOUTS[layout]
    network.far.ip(
        f"address add {PUBLIC}/32 dev wan", f"route replace default via 10.2.0.1 src {PUBLIC}"
    )
    network.router.ip(f"route add {PUBLIC} via {FAR[4]}")
    sites = Site(network, network.near, 4, caller), Site(network, network.far, 4, callee)
    ends = [daemon.Daemon(site.daemon_host) for site in sites]
    make_old(ends[old])
    daemon.introduce(
        *ends, ["--networks", "endpoint"] if caller.nat != "none" else [], ["--endpoint", PUBLIC]
    )
    daemon.start(*ends)
    with Stream(sites[0].application, sites[1].application, PUBLIC, echo=True) as call:
        time.sleep(1.5)
        direct = ends[1 - old].peer()["direct_flows"]
    assert all(each.echoed for each in call.packets) and not call.faulty
    assert len({each.received.source for each in call.packets}) == 1
    # A container's host has undone its NAT by the time that 1.0.0 takes the replies.
    assert [flow["cause"] for flow in direct] == (
        [] if (layout, old) == ("container", 1) else ["cannot_prove"]
    )


@pytest.mark.parametrize(
    "example, source, destination",
    [
        ("asterisk", NEAR[4], "198.51.100.7"),
        ("freeswitch", NEAR[4], "203.0.113.10"),
        ("gateway", "10.20.0.2", "10.10.0.2"),
        ("softphone", NEAR[4], "198.51.100.7"),
    ],
)
def test_its_example_policies_protect_a_call(network, example, source, destination):
    near, far = daemon.Daemon(network.near), make_old(daemon.Daemon(network.far))
    phone = network.add_phone(network.near, 20) if example == "gateway" else network.near
    network.far.ip(f"address add {destination}/32 dev wan")
    network.router.ip(f"route add {destination} via {FAR[4]}")
    far.add_peer(near, "endpoint" if example == "softphone" else [source])

    text = (RELEASE / f"source/examples/{example}.yaml").read_text()
    for key, value in (
        ("private_key_file", near.key_file),
        ("public_key", far.public_key),
        ("endpoint", FAR[4]),
    ):
        text = re.sub(rf"^( *{key}:) .*", rf"\1 {value}", text, count=1, flags=re.M)
    near.config.write_text(text + "control_socket: sock\n")
    near.policy = {}
    near.start()
    far.start()
    far.wait_until_up()
    with Stream(phone, network.far, destination, 17000) as call:
        call.wait_until_tunnelled()
    assert not call.lost() and near.status()["capture"] == "routed"


@pytest.fixture
def ends(network):
    """Today's daemon with a policy as 1.0.0 wrote it, and 1.0.0."""
    near, far = daemon.pair(network, capture="routed")
    return near, make_old(far)


def test_its_firewall_rules_which_admit_calls_only_from_the_device(network, ends):
    rules = block_of("setup.md", "udp dport 51900 accept").splitlines()
    network.near.filter("wall", "input", "\n".join(["policy drop", *rules[:2]]))
    daemon.start(*ends)
    assert_protected(network.far, network.near, NEAR[4])


@pytest.mark.parametrize("capture", ["routed", "device"])
def test_its_table_that_keeps_voice_off_the_direct_path(network, capture):
    near, far = daemon.pair(network, capture=capture)
    near.policy["peers"][0]["when_down"] = "drop"
    network.near.nft(block_of("security.md", "table inet").replace("198.51.100.7", FAR[4]))
    daemon.start(near, far if capture == "device" else make_old(far))
    assert_protected(network.near, network.far, FAR[4])
    near.stop()
    with Stream(network.near, network.far, FAR[4], count=10) as call:
        call.finish()
    assert len(call.lost()) == 10


def test_its_gateway_that_masquerades_all_but_the_device(network, ends):
    phone = network.attach(network.add_host("phone"), network.near, 20)
    network.near.forward()
    translate(network.near, "masquerade")
    ends[1].policy["peers"][0]["networks"] = ["10.20.0.0/24"]
    daemon.start(*ends)
    assert_protected(phone, network.far, FAR[4])


@pytest.mark.parametrize("old", [0, 1], ids=["the laptop", "the PBX"])
def test_its_roaming_softphone(network, old):
    laptop = Site(network, network.near, 4, Ingredients("keeps ports")).application
    ends = daemon.Daemon(laptop), daemon.Daemon(network.far)
    make_old(ends[old])
    flags = [["--networks", "endpoint"], ["--ports", "10000-20000"]]
    flags[1 - old] += ["--capture", "routed"]
    daemon.introduce(*ends, *flags)
    daemon.start(*ends)
    assert_protected(laptop, network.far, FAR[4])


def test_its_way_of_replacing_a_key(network, ends):
    near, far = ends
    daemon.start(*ends)
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        far.policy["peers"][0]["public_key"] = [near.public_key, new_key := near.new_key()]
        far.reload()
        near.reload()
        wait_for(lambda: far.peer()["counters"]["handshakes"] == 2, "new keys")
        far.policy["peers"][0]["public_key"] = new_key
        far.reload()
        call.wait_until_tunnelled()
    assert all(each.echoed and each.tunnelled for each in call.packets)
