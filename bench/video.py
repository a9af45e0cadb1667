"""Video and other fast flows through real daemons on a long path: what is lost, and the CPU taken."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Callable, Optional

from bench import contenders
from bench.replay import worst_stretch
from bench.report import progress, table
from lab.load import cpu_seconds
from lab.network import NOT_A_PROBE, Network
from lab.stream import Stream
from lab.video import Video

DELAY_MS = 80
# The one-way delay, the budget, and the slack that real daemons get.
DEADLINE = (DELAY_MS + 100 + 10) / 1000
WARM_UP = 2  # seconds, in which the flow is proven and taken
Figures = dict[str, float]
Flow = Callable[[Network, contenders.Tunnel, bytes], Figures]


def play(network: Network, tunnel: contenders.Tunnel, trace: bytes) -> Figures:
    """Under a flow that has just begun. Returns what the trace's time took, and when that was."""
    time.sleep(WARM_UP)
    network.play(trace, 0)

    def sample() -> list[float]:
        return [time.time(), network.near.sent()[1], *map(cpu_seconds, tunnel.pids)]

    before = sample()
    time.sleep(len(trace) / 100)
    seconds, wire, *cpu = (now - then for now, then in zip(sample(), before))
    cores = {end: used / seconds for end, used in zip(("sender", "receiver"), cpu)}
    return {"start": before[0], "end": before[0] + seconds, "wire": wire, **cores}


def steady(network: Network, tunnel: contenders.Tunnel, trace: bytes) -> Figures:
    with Stream(
        network.near, network.far, tunnel.address, size=lambda _: 1200, interval=0.005
    ) as stream:
        figures = play(network, tunnel, trace)
    packets = [each for each in stream.since(figures["start"]) if each.sent < figures["end"]]
    late = [not each.received or each.received.arrived - each.sent > DEADLINE for each in packets]
    return figures | {
        "loss": sum(late) / len(late),
        "bytes": 1200 * len(packets),
        "faulty": stream.faulty,
    }


def h264(kbps: int) -> Flow:
    def run(network: Network, tunnel: contenders.Tunnel, trace: bytes) -> Figures:
        with Video(network.near, network.far, tunnel.address, kbps) as video:
            figures = play(network, tunnel, trace)
        frames = video.frames(figures["start"], figures["end"])
        return figures | {
            "loss": sum(frame.delay > DEADLINE for frame in frames) / len(frames),
            "bytes": sum(frame.size for frame in frames),
            "faulty": video.faulty,
        }

    return run


def measure(
    flow: Flow, contender: contenders.Contender, trace: bytes, packet_loss: float = 0
) -> Figures:
    with tempfile.TemporaryDirectory(prefix="fectun-") as directory, Network(
        Path(directory), DELAY_MS
    ) as network:
        tunnel = contender(network)
        if packet_loss:
            rule = f"{NOT_A_PROBE} numgen random mod 10000 < {packet_loss * 10000:.0f} drop"
            network.router.filter("loss", "forward", rule)
        figures = flow(network, tunnel, trace)
    if figures["faulty"]:
        raise RuntimeError(f"{figures['faulty']} packets arrived doubled or corrupt")
    return figures


def compare(trace: bytes) -> None:
    paths: dict[str, Optional[contenders.Contender]] = {
        "direct": contenders.direct,
        "1.2.0": contenders.release(),
        "fectun": contenders.fectun(),
    }
    rows = []
    for name, flow in (("1,200 bytes every 5 ms", steady), ("H.264 at 1 Mbit/s", h264(1000))):
        results = {}
        for path, contender in paths.items():
            if contender:
                progress(f"{name}, {path}")
                results[path] = measure(flow, contender, trace)
        rows += [
            (
                name,
                path,
                f"{each['loss']:.2%}",
                f"{each['loss'] / results['direct']['loss']:.2f}",
                f"{each['wire'] / each['bytes']:.2f}",
            )
            for path, each in results.items()
        ]
    table(
        f"A stretch that loses {sum(trace) / len(trace):.1%}, at {DELAY_MS} ms one way",
        ["Flow", "Path", "Packets or frames lost", "Over direct", "Bytes over payload"],
        rows,
    )


def cpu(trace: bytes) -> None:
    clean = bytes(len(trace))
    rows = []
    for name, scheme, slots, packet_loss in (
        ("clean", "auto", clean, 0.0),
        ("2% of packets", "auto", clean, 0.02),
        ("Wi-Fi", "auto", trace, 0.0),
        ("Wi-Fi, `adaptive`", "adaptive", trace, 0.0),
    ):
        progress(f"10 Mbit/s, {name}")
        each = measure(h264(10000), contenders.fectun(scheme=scheme), slots, packet_loss)
        rows.append(
            (
                name,
                f"{8e-6 * each['bytes'] / (each['end'] - each['start']):.1f}",
                *(f"{each[key]:.1%}" for key in ("sender", "receiver", "loss")),
                f"{each['wire'] / each['bytes']:.2f}",
            )
        )
    table(
        "H.264, and each daemon's share of a core",
        ["Losses", "Mbit/s", "Sender", "Receiver", "Frames lost", "Bytes over payload"],
        rows,
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench video", description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--load", type=int, default=60, choices=(10, 20, 40, 60, 80, 100))
    parser.add_argument("--only", choices=("loss", "cpu"))
    arguments = parser.parse_args()
    trace = worst_stretch(arguments.load, arguments.seconds)
    if arguments.only != "cpu":
        compare(trace)
    if arguments.only != "loss":
        cpu(trace)


if __name__ == "__main__":
    main()
