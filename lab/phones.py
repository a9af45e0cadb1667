"""What the listening tests ask of a pair of phones: near speaks, and far records what it plays."""

import subprocess
import time
import wave
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from lab import SPEECH
from lab.hosts import Host, wait_for

PACKET_SECONDS = 0.02


@dataclass
class Tape:
    file: Path  # WAV
    began: float  # when its first sample left the mouth or reached the ear, by time.time()


@dataclass
class End:
    host: Host
    address: str


class Phones(Protocol):
    def dial(self) -> float:
        """Returns when the speech began, by time.time()."""

    def hang_up(self) -> tuple[Tape, Tape]:
        """What was said, and what was heard."""


def write_speech(file: Path, rate: int) -> Path:
    """73 s of one speaker."""
    subprocess.run(["sox", SPEECH / "demo-instruct.wav", "-r", str(rate), file], check=True)
    return file


def write_wav(file: Path, samples: bytes, rate: int) -> Path:
    with wave.open(str(file), "wb") as output:
        output.setparams((1, 2, rate, 0, "NONE", ""))
        output.writeframes(samples)
    return file


def recording_began(file: Path, rate: int, header: int = 0) -> float:
    """For a file that grows as 16-bit samples are captured."""
    wait_for(lambda: file.exists() and file.stat().st_size > header, f"{file} to grow")
    estimates = []
    for _ in range(60):
        seconds = (file.stat().st_size - header) / 2 / rate
        estimates.append(time.time() - seconds)
        time.sleep(0.003)
    return min(estimates)
