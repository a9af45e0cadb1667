"""One G.711 call through real daemons over a bad stretch of a trace, beside tinyfecVPN and sim."""

import argparse
import tempfile
from contextlib import ExitStack
from pathlib import Path

from bench import contenders
from bench.report import progress, table
from lab import TRACES
from lab.daemon import simulate
from lab.network import Network
from lab.softphone import bursty_trace
from lab.stream import Stream

DELAY_MS = 10
# The one-way delay, the budget, and the slack that real daemons get.
DEADLINE = (DELAY_MS + 100 + 10) / 1000


def worst_stretch(load: int, seconds: int) -> bytes:
    if not TRACES.exists():
        progress(f"{TRACES} is absent, so the losses are synthetic")
        return bursty_trace(seconds, 0.1, 6)
    trace = (TRACES / f"wifi-{load}.bin").read_bytes()
    return max((trace[at : at + seconds * 100] for at in range(0, len(trace), 500)), key=sum)


def replay(
    contender: contenders.Contender, trace: bytes, two_way: bool
) -> tuple[float, float, float]:
    """The loss, and the bytes that the near and the far host send for each 20 ms."""
    with tempfile.TemporaryDirectory(prefix="fectun-") as directory, Network(
        Path(directory), DELAY_MS
    ) as network:
        tunnel = contender(network)
        count = len(trace) // 2
        before = network.near.sent()[1], network.far.sent()[1]
        directions = [(network.near, network.far, tunnel.address, 10000)]
        if two_way:
            directions.append((network.far, network.near, tunnel.return_address, 10002))
        start = network.play(trace) + 0.005
        with ExitStack() as stack:
            streams = [
                stack.enter_context(Stream(*each, start=start, count=count)) for each in directions
            ]
            packets = [packet for stream in streams for packet in stream.finish().packets]
        on_time = sum(
            each.received is not None and each.received.arrived - each.sent <= DEADLINE
            for each in packets
        )
        return (
            1 - on_time / len(packets),
            (network.near.sent()[1] - before[0]) / count,
            (network.far.sent()[1] - before[1]) / count,
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench replay", description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--load", type=int, default=60, choices=(10, 20, 40, 60, 80, 100))
    arguments = parser.parse_args()
    trace = worst_stretch(arguments.load, arguments.seconds)
    rows = []
    for name, contender in {
        "direct": contenders.direct,
        "fectun `auto`": contenders.fectun(),
        "1.2.0": contenders.release(),
        "tinyfecVPN": contenders.tinyfecvpn_for_bursts(),
    }.items():
        if not contender:
            progress(f"skipping {name}, which is not at hand")
            continue
        for two_way, call in ((True, "two-way"), (False, "one-way")):
            progress(f"replaying a {call} call through {name}")
            rows.append((name, call, *replay(contender, trace, two_way)))
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_bytes(trace)
        for two_way, call in ((True, "two-way"), (False, "one-way")):
            flags = ["--two-way"] * two_way
            model = simulate("--trace", file.name, "--interval-ms", 20, "--size", 172, *flags)
            loss = (model["loss"] + model.get("reverse_loss", model["loss"])) / 2
            back = two_way + model["feedback_overhead"]
            rows.append(("`sim`", call, loss, 200 * (1 + model["wire_overhead"]), 200 * back))
    table(
        f"A stretch whose floor is {model['floor']:.2%}",
        ["Path", "Call", "Loss", "Bytes a packet, forward", "reverse"],
        [
            (name, call, f"{loss:.2%}", f"{forward:.0f}", f"{reverse:.0f}")
            for name, call, loss, forward, reverse in rows
        ],
    )


if __name__ == "__main__":
    main()
