"""Compares what was heard with what was said: how late it came, and how much of it was not itself."""

import subprocess
from dataclasses import dataclass
from typing import Optional

import numpy as np
from numpy.typing import NDArray

from lab.phones import Tape

Samples = NDArray[np.float64]
RATE = 8000
FRAME = RATE // 50
LONGEST_DELAY = RATE * 3 // 4
LOUD = 500  # the least RMS of a frame of speech
ALIKE = 0.5  # the least correlation of a frame that was played
SHIFT_COST = 1.2  # in correlation, summed over frames: what a change of delay must gain


@dataclass
class Hearing:
    concealed: float  # speech that was missing or made up, and time put into it, over all speech
    delay: Optional[float]  # from mouth to ear, in seconds: the mean over the speech that was played


def excerpt(tape: Tape, start: float, seconds: float) -> Samples:
    """At 8 kHz, from `start` by time.time(), with silence where the tape has nothing."""
    raw = subprocess.run(
        ["sox", "-V1", "-D", "--ignore-length", tape.file, "-r", str(RATE), "-t", "s16", "-"],
        capture_output=True,
        check=True,
    ).stdout
    first, count = round((start - tape.began) * RATE), round(seconds * RATE)
    samples = np.pad(np.frombuffer(raw, np.int16), (max(-first, 0), 0))[max(first, 0) :][:count]
    return np.pad(samples, (0, count - len(samples))).astype(np.float64)


def pcm(samples: Samples) -> bytes:
    return samples.astype(np.int16).tobytes()


def _likeness(frame: Samples, heard: Samples) -> Samples:
    """At each delay. What has faded to under half the level counts for less."""
    energy = float(frame @ frame)
    sums = np.concatenate(([0], np.cumsum(heard**2)))
    heard_energy = np.maximum(sums[FRAME:] - sums[:-FRAME], energy / 4)
    likeness: Samples = np.correlate(heard, frame) / np.sqrt(energy * heard_energy)
    return likeness


def _steadiest_delays(likeness: list[Samples]) -> list[int]:
    """Viterbi's: a vowel is like itself a period later, so no frame can be placed alone."""
    total = np.zeros(len(likeness[0]))
    steps = []
    for row in likeness:
        best = int(total.argmax())
        shifted = total[best] - SHIFT_COST
        steps.append((best, total >= shifted))
        total = np.maximum(total, shifted) + np.maximum(row, ALIKE / 2)
    delays = [int(total.argmax())]
    for best, stays in reversed(steps[1:]):
        delays.append(delays[-1] if stays[delays[-1]] else best)
    return delays[::-1]


def compare(said: Samples, heard: Samples) -> Hearing:
    """Both begin at the same moment."""
    heard = np.pad(heard, (0, len(said) + LONGEST_DELAY))
    starts = [
        at for at in range(0, len(said) - FRAME, FRAME) if said[at : at + FRAME].std() >= LOUD
    ]
    likeness = [
        _likeness(said[at : at + FRAME], heard[at : at + FRAME + LONGEST_DELAY]) for at in starts
    ]
    played = [
        (at, delay)
        for at, row, delay in zip(starts, likeness, _steadiest_delays(likeness))
        if row[delay] >= ALIKE
    ]
    if not played:
        return Hearing(1, None)
    inserted = sum(
        max(later - delay, 0)
        for (at, delay), (next_at, later) in zip(played, played[1:])
        if next_at - at <= 2 * FRAME
    )
    return Hearing(
        (len(starts) - len(played) + inserted / FRAME) / len(starts),
        sum(delay for _, delay in played) / len(played) / RATE,
    )
