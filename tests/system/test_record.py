"""`fectun record`, run by a user with no privileges."""

import shlex
import shutil
import signal
import statistics
import time

import pytest

from commands import failure
from lab import FECTUN
from lab.daemon import simulate
from lab.hosts import wait_for
from lab.links import TwoLinks
from lab.network import FAR

CODE = "0" * 32


class Recording:
    def __init__(self, network, directory):
        self.network = network
        self.folder = network.near.directory
        for folder in (directory, self.folder):
            folder.chmod(0o777)
        program = shutil.copy(FECTUN, directory)
        self.command = [*"setpriv --reuid 65534 --regid 65534 --clear-groups".split(), program]
        log = network.far.directory / "log"
        self.listener = network.far.spawn(*self.command, "record", "--listen", log=log)
        line = wait_for(
            lambda: [each for each in log.read_text().splitlines() if "--code" in each], "the code"
        )
        self.printed = shlex.split(line[0])[1:]

    def start(self, *flags, host=None):
        words = [self.printed[0], host or self.printed[1], *self.printed[2:]]
        caller = self.network.near.spawn(*self.command, *words, *flags)
        self.first_line = caller.stdout.readline()
        return caller

    def slots(self, name="link.txt"):
        return (self.folder / name).read_text().splitlines()[1:]


def median_delay(slots):
    return statistics.median(float(slot) for slot in slots if slot != "x")


@pytest.mark.parametrize("lossy, way", [("daddr", "to"), ("saddr", "from")])
def test_it_writes_the_worse_directions_losses_for_sim(make_network, directory, lossy, way):
    network = make_network(delay_ms=30)
    network.router.filter("loss", "forward", f"ip {lossy} {FAR[4]} numgen inc mod 10 5 drop")
    recording = Recording(network, directory)
    printed = recording.start("--duration-s", 2).communicate()[0]
    slots = recording.slots()
    assert len(slots) == 200 and slots.count("x") == 20 and f"{way} {FAR[4]}" in printed
    assert 30 <= median_delay(slots) < 80
    assert recording.listener.wait(10) == 0
    assert simulate("--link", recording.folder / "link.txt")["raw_loss"] >= 0.1


def test_two_links_at_once_through_the_loss_of_a_device(make_network, directory):
    network = make_network(TwoLinks, delays_ms=(None, 40), rp_filter=2)
    recording = Recording(network, directory)
    caller = recording.start("--device", "wan", "--device", "wan2")
    time.sleep(0.5)
    network.uplinks[0].fail("deleted")
    time.sleep(0.5)
    network.uplinks[0].mend("deleted")
    time.sleep(1.5)
    caller.send_signal(signal.SIGINT)
    assert "--link wan.txt --link wan2.txt" in caller.communicate()[0]
    first, second = recording.slots("wan.txt"), recording.slots("wan2.txt")
    assert len(first) == len(second) and "x" not in second and "x" not in (first[0], first[-1])
    assert first.count("x") >= 20 and median_delay(first) < 40 <= median_delay(second)


def test_a_listener_that_dies_and_a_file_that_appears_cost_no_recording(network, directory):
    recording = Recording(network, directory)
    caller = recording.start()
    (recording.folder / "link.txt").write_text("kept")
    time.sleep(0.5)
    recording.listener.kill()
    time.sleep(0.5)
    caller.terminate()
    printed = caller.communicate()[0]
    slots = recording.slots("link.txt.1")
    assert f"delete the last {slots.count('x')} lines" in printed and slots[0] != "x"
    assert (recording.folder / "link.txt").read_text() == "kept"


def test_it_answers_only_the_code_once_and_with_no_more_bytes(network, directory):
    recording = Recording(network, directory)
    with network.router.socket(FAR[4]) as relay:
        relay.bind(("10.1.0.1", 4000))
        relay.settimeout(5)

        def greeting(*flags):
            caller = network.near.spawn(FECTUN, "record", "10.1.0.1:4000", *flags)
            datagram = relay.recv(2000)
            caller.kill()
            return datagram

        stranger, own = greeting("--code", CODE), greeting(*recording.printed[2:])
    with network.router.socket(FAR[4]) as probe:
        probe.connect((FAR[4], 51900))
        probe.settimeout(5)
        for datagram in (stranger, b"", own[:-1], own + b"\0", b"\2" + own[1:], own):
            probe.send(datagram)
        echo = probe.recv(2000)
        assert len(echo) == len(own) and echo[1:14] == own[1:14]
        for datagram in (own, echo):
            probe.send(datagram)
        probe.settimeout(0.5)
        with pytest.raises(TimeoutError):
            probe.recv(2000)
    assert recording.start("--duration-s", 0.1, host=FAR[6]).wait() == 0


def test_a_silent_link_is_named_and_gets_few_packets(make_network, directory):
    network = make_network(TwoLinks, rp_filter=1)
    network.near.filter("sent", "output", "udp dport 51900 counter")
    recording = Recording(network, directory)
    assert recording.start("--device", "wan", "--device", "wan2").wait() == 1
    assert '"wan2"' in recording.first_line and "rp_filter" in recording.first_line
    assert network.near.counters("sent")[0]["packets"] <= 40
    assert not list(recording.folder.glob("*.txt")) and recording.listener.poll() is None


@pytest.mark.parametrize(
    "flags, cause",
    [
        ([], "record --listen"),
        (["--code", "123"], "32 hex digits"),
        (["--code", CODE, "--device", "nonesuch"], "there is no"),
        (["--code", CODE, "-o", "a", "-o", "b"], "for each link"),
        (["--code", CODE, "-o", "old"], "already exists"),
        (["--code", CODE, "-o", "no/folder"], "No such file"),
    ],
)
def test_mistakes_are_named_before_anything_is_sent(directory, flags, cause):
    (directory / "old").write_text("kept")
    assert cause in failure("record", "127.0.0.1:9", *flags, cwd=directory)
    assert [each.read_text() for each in directory.iterdir()] == ["kept"]
