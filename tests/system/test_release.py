"""Release 1.2.0 at the other end, and the policies that its users have stored."""

import re
import time

import pytest

from lab import RELEASE, daemon
from lab.deployment import Ingredients, Site
from lab.hosts import wait_for
from lab.network import FAR, NEAR
from lab.stream import Stream

pytestmark = pytest.mark.long


@pytest.fixture(autouse=True)
def release():
    if not (RELEASE / "fectun").exists():
        pytest.skip("scripts/build-release has not been run")


@pytest.mark.parametrize("capture", ["device", "routed"])
@pytest.mark.parametrize("old", [0, 1], ids=["it dials", "it answers"])
def test_facing_it_calls_go_directly_and_the_end_to_upgrade_is_named(network, old, capture):
    ends = daemon.pair(network)
    new, program = ends[1 - old], ends[old].program
    ends[old].program = RELEASE / "fectun"
    ends[old].policy["capture"] = capture
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        for end in ends:
            end.start()
        upgrade = wait_for(lambda: new.peer()["needs_upgrade"], "its version to be known")
        assert upgrade["end"] == "peer"
        for command in ("status", "doctor"):
            assert "upgrade fectun on the peer" in " ".join(new.command(command).stdout.split())
        assert new.log().count("older release") == 1
        assert not any(each.tunnelled for each in call.packets)

        ends[old].stop()
        ends[old].program = program
        ends[old].start()
        call.wait_until_tunnelled()
    assert all(each.echoed for each in call.packets) and not call.faulty
    assert new.peer()["needs_upgrade"] is None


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
    near, far = daemon.Daemon(network.near), daemon.Daemon(network.far)
    phone = network.add_phone(network.near, 20) if example == "gateway" else network.near
    network.far.ip(f"address add {destination}/32 dev wan")
    network.router.ip(f"route add {destination} via {FAR[4]}")
    far.add_peer(near, "endpoint" if example == "softphone" else [source])

    stored = RELEASE / f"source/examples/{example}.yaml"
    daemon.fectun("check", "--strict", "--config", stored)
    text = stored.read_text()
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
    assert not call.lost()


@pytest.mark.parametrize("capture", ["device", "routed"])
def test_the_policies_and_keys_that_it_writes_protect_a_call_through_nat(network, capture):
    laptop = Site(network, network.near, 4, Ingredients("random ports")).application
    ends = daemon.Daemon(laptop), daemon.Daemon(network.far)
    program = ends[0].program
    for end in ends:
        end.program = RELEASE / "fectun"
    flags = ["--capture", capture]
    daemon.introduce(*ends, [*flags, "--networks", "endpoint"], flags)
    for end in ends:
        end.program = program
    daemon.start(*ends)
    with Stream(laptop, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
        time.sleep(0.2)
    assert all(each.echoed for each in call.packets) and not call.faulty
