"""Unmodified voice applications."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
import wave

import pytest

from lab import ROOT, daemon
from lab.hosts import wait_for
from lab.network import FAR, NEAR
from lab.softphone import bursty_trace
from lab.voice_call import count_rtp, place_call


@pytest.mark.parametrize("codec", ["PCMU", "opus"])
def test_a_baresip_call_loses_less_through_fectun(root, directory, figure, codec):
    trace = bursty_trace(6, loss=0.12)
    direct = place_call(directory / "direct", trace, False, codec)
    protected = place_call(directory / "fectun", trace, True, codec)
    for name, result in (("direct", direct), ("through fectun", protected)):
        figure(f"baresip {codec}, % lost {name}", 100 * result.lost / result.sent)
    assert protected.lost < direct.lost / 2 and protected.repaired > 0
    with wave.open(str(protected.recording)) as recording:
        assert recording.getnframes() > 5 * recording.getframerate()
        assert any(recording.readframes(recording.getnframes()))


def sipp_call(network, protected):
    """Returns the RTP packets that were sent, and those that were lost."""
    if protected:
        daemon.start(*daemon.pair(network, ports=["6000-6003"]))
    read_counts = count_rtp(network.near, network.far, "6000")
    network.far.filter("dtmf", "input", "udp dport 6000 @th,73,7 101 counter")
    shutil.copytree("/usr/share/sip-tester", network.near.directory / "pcap")
    common = ["-m", 1, "-nostdin", "-mp", 6000]
    network.far.spawn(
        "sipp", "-sn", "uas", "-i", FAR[4], "-rtp_echo", *common, log=network.far.directory / "sipp"
    )
    caller = network.near.spawn(
        "sipp",
        "-sn",
        "uac_pcap",
        "-i",
        NEAR[4],
        *common,
        FAR[4],
        log=network.near.directory / "sipp",
    )
    wait_for(lambda: read_counts()[2], "RTP")
    network.play(bursty_trace(6, loss=0.12))
    assert caller.wait(30) == 0
    assert network.far.counters("dtmf")[0]["packets"] > 0
    sent, _, received = read_counts()
    return sent, sent - received


def test_sipp_with_dtmf_loses_less_through_fectun(make_network, figure):
    sent, direct = sipp_call(make_network(delay_ms=10), False)
    _, protected = sipp_call(make_network(delay_ms=10), True)
    figure("sipp, % lost direct", 100 * direct / sent)
    figure("sipp, % lost through fectun", 100 * protected / sent)
    assert protected < direct / 2


def test_the_demo_reports_both_calls_and_leaves_their_recordings(root, directory):
    output = subprocess.run(
        [sys.executable, "-m", "lab.demo", "--seconds", "3", "--output", directory],
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    assert "repaired" in output and "through fectun" in output
    assert sorted(path.name for path in directory.iterdir()) == ["direct.wav", "fectun.wav"]


@pytest.mark.parametrize("kind", ["--two-links", "--relay"])
def test_a_demo_with_two_links_bridges_its_outage(root, directory, kind):
    result = subprocess.run(
        [sys.executable, "-m", "lab.demo", kind, "--seconds", "4", "--output", directory],
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=True,
    )
    direct, protected = map(int, re.findall(r"(\d+) \(\d+\.\d%\)", result.stdout))
    assert direct > 40 and protected <= 2 and "The metered link carried" in result.stdout
    with wave.open(str(directory / "direct.wav")) as played:
        samples = played.readframes(played.getnframes())
    # What was decoded has no gap where the packets were lost. What was played has.
    assert bytes(2 * 7000) in samples.strip(b"\0")


def test_the_demo_cleans_up_on_ctrl_c(root, directory):
    demo = subprocess.Popen(
        [sys.executable, "-m", "lab.demo", "--output", directory],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        env={**os.environ, "TMPDIR": str(directory)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    output = b""
    while not output.endswith(b".."):
        output += demo.stdout.read(1) or pytest.fail(f"the demo ended: {output}")
    with open(f"/proc/{demo.pid}/task/{demo.pid}/children") as file:
        children = file.read().split()
    demo.send_signal(signal.SIGINT)
    assert demo.wait(20) == 130
    time.sleep(0.1)
    assert len(children) >= 5 and not any(os.path.exists(f"/proc/{child}") for child in children)
    assert not list(directory.iterdir())
