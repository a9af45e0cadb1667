"""Stretches of losses for paired calls: from the Wi-Fi traces, or made-up outages."""

import random
from dataclasses import dataclass

from bench.report import progress
from lab import TRACES
from lab.softphone import bursty_trace

LOADS = (10, 20, 40, 60, 80)
EARLIER_SECONDS = 30
OUTAGE_SLOTS = 300


@dataclass
class Stretch:
    name: str
    losses: bytes
    earlier: bytes  # another as bad, for a call before this one


def _traces(loss: float) -> dict[str, bytes]:
    if TRACES.exists():
        return {f"wifi{load}": (TRACES / f"wifi-{load}.bin").read_bytes() for load in LOADS}
    progress(f"{TRACES} is absent, so the losses are synthetic")
    return {"synthetic": bursty_trace(3600, loss, 6)}


def choose(least: float, most: float, seconds: int, count: int, seed: int) -> list[Stretch]:
    """At random places, since losses come in clusters, and a scan would put those at the edges."""
    if most == 0:
        return [Stretch(f"clean{each}", bytes(seconds * 100), b"") for each in range(count)]
    traces = _traces((least + most) / 2)
    places = [(name, at) for name, trace in traces.items() for at in range(len(trace) // 100)]
    random.Random(seed).shuffle(places)
    taken: list[tuple[str, int]] = []

    def take(length: int) -> tuple[str, bytes]:
        for name, at in places:
            losses = traces[name][at * 100 : (at + length) * 100]
            if (
                len(losses) == length * 100
                and least <= sum(losses) / len(losses) < most
                and all(
                    name != other or abs(at - start) >= max(seconds, EARLIER_SECONDS)
                    for other, start in taken
                )
            ):
                taken.append((name, at))
                return f"{name}at{at}", losses
        raise SystemExit(f"fewer than {count} stretches lose {least:.1%} to {most:.1%}")

    return [Stretch(*take(seconds), take(EARLIER_SECONDS)[1]) for _ in range(count)]


def outages(seconds: int, count: int, seed: int) -> list[Stretch]:
    """Each is clean but for one outage, somewhere in its middle half."""
    dice = random.Random(seed)
    slots = seconds * 100
    starts = dice.sample(range(slots // 4, slots * 3 // 4 - OUTAGE_SLOTS), count)
    return [
        Stretch(f"at{start * 10}ms", (bytes(start) + b"\1" * OUTAGE_SLOTS).ljust(slots, b"\0"), b"")
        for start in starts
    ]
