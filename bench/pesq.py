"""PESQ of a recording, or of speech under a pattern of lost 10 ms frames, where a scorer is on PATH.

The scorer is run as `pesq +8000 REFERENCE.wav DEGRADED.wav`, and must print its score last.
"""

import functools
import os
import re
import shutil
import statistics
import subprocess
import tempfile
import wave
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Optional

from lab import SPEECH
from lab.phones import write_wav

FRAME_BYTES = 160
SESSION_FRAMES = 1000
SESSION_BYTES = FRAME_BYTES * SESSION_FRAMES
# Scoring is slow, so it takes every so-manieth session of 10 s.
SESSION_STEP = 6


def is_available() -> bool:
    return shutil.which("pesq") is not None


def score(reference: bytes, degraded: bytes) -> float:
    """Of 16-bit samples at 8 kHz."""
    with tempfile.TemporaryDirectory() as directory:
        write_wav(Path(directory, "reference.wav"), reference, 8000)
        write_wav(Path(directory, "degraded.wav"), degraded, 8000)
        output = subprocess.run(
            ["pesq", "+8000", "reference.wav", "degraded.wav"],
            cwd=directory,
            capture_output=True,
            text=True,
            check=True,
        ).stdout
    return float(re.findall(r"\d+\.\d+", output)[-1])


@functools.cache
def _clips() -> list[bytes]:
    with wave.open(str(SPEECH / "demo-instruct.wav")) as file:
        speech = file.readframes(file.getnframes())
    return [
        speech[at : at + SESSION_BYTES]
        for at in range(0, len(speech) - SESSION_BYTES, SESSION_BYTES)
    ]


@functools.cache
def _score(clip: int, losses: bytes) -> float:
    reference = _clips()[clip]
    degraded = b"".join(
        bytes(FRAME_BYTES) if lost else reference[frame * FRAME_BYTES :][:FRAME_BYTES]
        for frame, lost in enumerate(losses)
    )
    return score(reference, degraded)


def mean_score(losses: bytes) -> Optional[float]:
    """Lost frames become silence, as in the paper."""
    if not is_available() or not SPEECH.exists():
        return None
    sessions = range(0, len(losses) // SESSION_FRAMES, SESSION_STEP)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return statistics.mean(
            pool.map(
                lambda each: _score(
                    each % len(_clips()), losses[each * SESSION_FRAMES :][:SESSION_FRAMES]
                ),
                sessions,
            )
        )
