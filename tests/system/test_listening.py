"""The listening tests' own instruments, on damage that is known, and then with real programs."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

from lab import ROOT, SPEECH, hearing
from lab.phones import Tape

MS = hearing.RATE // 1000


@pytest.fixture(scope="module")
def said():
    return hearing.excerpt(Tape(SPEECH / "demo-instruct.wav", 100), 103, 6)


def loudest(said):
    """The start of a frame in the middle of a vowel."""
    starts = range(0, len(said) - 100 * MS, hearing.FRAME)
    return max(starts, key=lambda at: min(said[at : at + 100 * MS].reshape(5, -1).std(axis=1)))


def test_whole_speech_has_its_delay_and_nothing_concealed(said):
    assert hearing.compare(said, np.pad(said, (137 * MS, 0))) == hearing.Hearing(0, 0.137)


def test_speech_that_is_replaced_and_time_that_is_put_in_count_alike(said):
    at = loudest(said) + 20 * MS
    muted = said.copy()
    muted[at : at + 60 * MS] = 0
    lost = hearing.compare(said, muted)
    stalled = hearing.compare(said, np.insert(said, at, np.zeros(60 * MS)))
    assert 0.01 < lost.concealed < 0.03 and stalled.concealed == pytest.approx(lost.concealed)
    assert lost.delay == 0 and 0 < stalled.delay < 0.06


def test_silence_has_no_delay(said):
    assert hearing.compare(said, np.zeros(len(said))) == hearing.Hearing(1, None)


@pytest.mark.long
@pytest.mark.parametrize("application", ["baresip-g711", "baresip-opus", "gstreamer", "chromium"])
def test_a_listener_hears_an_outage_unless_a_second_link_bridges_it(root, directory, application):
    if application == "chromium" and not shutil.which("chromium"):
        pytest.skip("chromium is not on PATH")
    options = f"--apps {application} --paths outage --ways direct auto --delays 10 --runs 1 --seconds 10"
    output = subprocess.run(
        [sys.executable, "-m", "bench.listen", *options.split(), "--output", directory],
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    rows = [line.split("|") for line in output.splitlines() if line.startswith(f"| {application}")]
    direct, bridged = (float(row[5]) for row in rows)
    assert direct > 20 and bridged < direct / 2, "% concealed"
    assert len(list(directory.glob("*.wav"))) == 2 and (directory / "listening.png").exists()
