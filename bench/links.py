"""One call over a bad stretch of a recorded pair of links: fectun beside RIST, engarde and sim."""

import argparse
import json
import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Callable, Optional

from bench.report import progress, table
from lab import TRACES, daemon
from lab.links import TwoLinks
from lab.network import FAR
from lab.stream import Stream

PAIRS = {"drive": ("drive.atnt", "drive.tmobile"), "walk": ("walk.wifi", "walk.cellular")}
BUDGET_MS = 100
SLACK_MS = 10  # for real programs, as in `replay`
RIST_BUFFER_MS = 70  # it delays every packet by this much, so jitter needs the rest of the budget
PLAIN_BYTES = 200
PORT = 10000

# Starts something, and returns the address to which the call is sent.
Contender = Callable[[TwoLinks], str]


def median_of(slots: list[str]) -> float:
    return statistics.median_high(float(slot) for slot in slots if slot != "x")


def bad_stretch(pair: str, seconds: int, overlap: bool) -> list[list[str]]:
    """Where the first link has the most outages, since each one's start is what is hard."""
    links = [(TRACES / "links" / f"{name}.txt").read_text().split() for name in PAIRS[pair]]
    limit = median_of(links[0]) + BUDGET_MS
    bad = [slot == "x" or float(slot) > limit for slot in links[0]]
    onsets = [now and not before for before, now in zip([True] + bad, bad)]
    if overlap:
        onsets = [
            first and (slot == "x" or float(slot) > limit) for first, slot in zip(bad, links[1])
        ]
    length = seconds * 100
    starts = [at for at in range(0, len(bad) - length, 500) if not any(bad[at : at + 100])]
    start = max(starts, key=lambda at: sum(onsets[at : at + length]))
    return [link[start : start + length] for link in links]


def fectun(metered: bool) -> Contender:
    def start(network: TwoLinks) -> str:
        near, far = daemon.pair(network)
        near.policy["links"] = network.listed(metered)
        daemon.start(near, far)
        return FAR[4]

    return start


def rist(network: TwoLinks) -> str:
    """It cannot choose a device, so the far host gets an address for each link."""
    other = "10.2.0.3"
    network.far.ip(f"address add {other}/24 dev wan")
    network.near.ip(f"route add {other} via 10.3.0.1")
    for host, program, into, out in (
        (network.far, "ristreceiver", "rist://@{}", f"udp://127.0.0.1:{PORT}"),
        (network.near, "ristsender", f"udp://@127.0.0.1:{PORT}", "rist://{}"),
    ):
        ways = [
            f"{address}:{port}?weight=0&buffer={RIST_BUFFER_MS}"
            for address, port in ((FAR[4], 5000), (other, 5002))
        ]
        into, out = (
            ",".join(dict.fromkeys(url.format(way) for way in ways)) for url in (into, out)
        )
        host.spawn(program, "-i", into, "-o", out, "-S", 0, log=host.directory / "log")
    return "127.0.0.1"


def engarde(network: TwoLinks) -> str:
    """It leaves duplicates to what it carries; the call counts the first of each."""
    for host, role, listen, target in (
        (network.far, "server", "0.0.0.0:5000", f"127.0.0.1:{PORT}"),
        (network.near, "client", f"127.0.0.1:{PORT}", f"{FAR[4]}:5000"),
    ):
        settings = {"listenAddr": listen, "dstAddr": target, "excludedInterfaces": ["lo"]}
        config = host.directory / "engarde.yml"
        config.write_text(json.dumps({role: settings}))
        host.spawn(f"engarde-{role}", config, log=host.directory / "log")
    return "127.0.0.1"


def replay(contender: Contender, stretch: list[list[str]]) -> list[str]:
    first, second = map(median_of, stretch)
    with tempfile.TemporaryDirectory(prefix="fectun-") as directory, TwoLinks(
        Path(directory), (first, second)
    ) as network:
        address = contender(network)
        time.sleep(2)
        # Two seconds of clean path come first, in which a call is proven, or a buffer filled.
        lead, count = 100, len(stretch[0]) // 2
        begin = time.monotonic() + 0.2
        start = begin + lead * 0.02 - 0.005
        for uplink, slots in zip(network.uplinks, stretch):
            assert uplink.line
            uplink.line.play("\n".join(slots), start)
        with Stream(
            network.near, network.far, address, PORT, start=begin, count=lead + count
        ) as call:
            time.sleep(start - time.monotonic())
            before = [uplink.bytes() for uplink in network.uplinks]
            packets = call.finish().packets[lead:]
        shares = [
            (each.bytes() - was) / count / PLAIN_BYTES for each, was in zip(network.uplinks, before)
        ]
    delays = sorted(1000 * (each.received.arrived - each.sent) for each in packets if each.received)
    in_time = sum(delay <= first + BUDGET_MS + SLACK_MS for delay in delays)
    return [
        f"{1 - in_time / count:.2%}",
        f"{1 - len(delays) / count:.2%}",
        *(f"{delays[int(len(delays) * share)]:.0f}" if delays else "" for share in (0.5, 0.99)),
        *(f"{share:.2f}" for share in shares),
    ]


def simulated(stretch: list[list[str]]) -> list[daemon.Json]:
    """With the second link unmetered, and metered."""
    with tempfile.TemporaryDirectory(prefix="fectun-") as directory:
        files = [Path(directory, name) for name in ("first", "second")]
        for file, slots in zip(files, stretch):
            file.write_text("\n".join(slots))
        return [
            daemon.simulate("--link", files[0], flag, files[1], "--interval-ms", 20, "--size", 172)
            for flag in ("--link", "--metered-link")
        ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench links", description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--pair", default="drive", choices=PAIRS)
    parser.add_argument("--overlap", action="store_true", help="where both links are bad at once")
    arguments = parser.parse_args()
    if not TRACES.exists():
        sys.exit(f"skipped: the recordings are not in {TRACES}")
    stretch = bad_stretch(arguments.pair, arguments.seconds, arguments.overlap)

    contenders: dict[str, Optional[Contender]] = {
        "direct": lambda _: FAR[4],
        "RIST, duplicating": rist if shutil.which("ristsender") else None,
        "engarde": engarde if shutil.which("engarde-client") else None,
        "fectun": fectun(metered=False),
        "fectun, second metered": fectun(metered=True),
    }
    rows = []
    for name, contender in contenders.items():
        progress(f"replaying through {name}" if contender else f"skipping {name}: not on PATH")
        if contender:
            rows.append([name, *replay(contender, stretch)])
    models = simulated(stretch)
    for name, model in zip(("`sim`", "`sim`, second metered"), models):
        shares = [f"{link['share']:.2f}" for link in model["links"]]
        rows.append([name, f"{model['loss']:.2%}", "", "", "", *shares])
    table(
        f"{arguments.seconds} s of `{arguments.pair}`, in which the first link alone loses "
        f"{models[0]['raw_loss']:.2%} and both together {models[0]['duplicated_loss']:.2%}",
        [
            "Path",
            "Late or lost",
            "Lost",
            "Median delay, ms",
            "99th percentile",
            "Bytes on the first link",
            "on the second",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
