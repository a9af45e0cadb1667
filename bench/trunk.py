"""CPU, delay, loss, bytes and memory for many calls, through fectun and its peers."""

import argparse
import statistics
import tempfile
from pathlib import Path
from typing import Any, Optional

from bench import contenders
from bench.report import progress, table
from lab.load import run_load
from lab.network import Network
from lab.softphone import bursty_trace

FIXED: dict[str, Any] = {"scheme": "fixed", "code": {"burst": 2, "random": 2}}
LOSSY = "fectun auto, ordered, 3% loss"
STEADY = "fectun auto, steady delay, 3% loss"
Figures = dict[str, float]


def add_bursty_loss(network: Network) -> None:
    """In the router's kernel, since a relaying process would take a core from the contenders.

    nftables has no fine clock, so the bursts are counted in what it sees, which is batches of
    datagrams: 12 on average, or about 15 ms at 500 calls, and 4 in the acks' direction.
    """
    rules = []
    for device, burst in (("near", 12), ("far", 4)):
        trace = bursty_trace(burst * 20, 0.03, burst)
        lost = ", ".join(str(index) for index, slot in enumerate(trace) if slot)
        rules.append(f'iifname "{device}" numgen inc mod {len(trace)} {{ {lost} }} counter drop')
    network.router.filter("loss", "forward", "\n".join(rules))


def measure(name: str, contender: contenders.Contender, calls: int, seconds: int) -> Figures:
    with tempfile.TemporaryDirectory(prefix="fectun-") as directory, Network(
        Path(directory)
    ) as network:
        network.block_direct_path("10000")
        tunnel = contender(network)
        if name in (LOSSY, STEADY):
            add_bursty_loss(network)
        figures = run_load(network, tunnel.address, calls, seconds, tunnel.pids)
        if figures["received"] == 0:
            raise RuntimeError(f"{name}: the packets did not cross the tunnel")
        return figures


def print_ratios(medians: dict[tuple[int, str], Figures]) -> None:
    comparisons = [
        ("cpu_us", (500, "fectun fixed 2,2"), (500, "tinyfecVPN")),
        ("median_us", (500, "fectun fixed 2,2"), (500, "tinyfecVPN")),
        ("cpu_us", (500, LOSSY), (500, "fectun fixed 2,2")),
        ("cpu_us", (500, STEADY), (500, LOSSY)),
        ("median_us", (1, "fectun auto"), (1, "bare relay")),
        ("cpu_us", (1000, "fectun fixed 2,2"), (500, "fectun fixed 2,2")),
    ]
    table(
        "Ratios of the medians",
        ["Figure", "Of", "To", "Ratio"],
        [
            (
                "CPU" if key == "cpu_us" else "Median delay",
                f"{ours[1]} at {ours[0]}",
                f"{theirs[1]} at {theirs[0]}",
                f"{medians[ours][key] / medians[theirs][key]:.2f}",
            )
            for key, ours, theirs in comparisons
            if ours in medians and theirs in medians
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench trunk", description=__doc__)
    parser.add_argument("--calls", type=int, nargs="+", default=[1, 50, 500, 1000])
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=4)
    parser.add_argument(
        "--only", nargs="+", default=[""], help="contenders whose names hold these words"
    )
    arguments = parser.parse_args()
    candidates: dict[str, Optional[contenders.Contender]] = {
        "bare relay": contenders.bare_relay,
        "fectun auto": contenders.fectun(),
        "fectun fixed 2,2": contenders.fectun("auto", **FIXED),
        "1.2.0 auto": contenders.release(),
        "1.2.0 fixed 2,2": contenders.release(**FIXED),
        "fectun fixed 2,2, epoll": contenders.fectun("epoll", **FIXED),
        LOSSY: contenders.fectun(delivery="ordered"),
        STEADY: contenders.fectun(),
        "tinyfecVPN": contenders.tinyfecvpn(),
        "wireguard-go": contenders.wireguard_go(),
    }
    for name in (name for name, contender in candidates.items() if not contender):
        progress(f"skipping {name}, which is not on PATH")

    runs: dict[tuple[int, str], list[Figures]] = {}
    for calls in arguments.calls:
        for run in range(arguments.runs):
            for name, contender in candidates.items():
                only_at_500 = name in (LOSSY, STEADY) or "epoll" in name
                if (
                    contender
                    and any(word in name for word in arguments.only)
                    and (calls == 500 or not only_at_500)
                ):
                    progress(f"{calls} calls, run {run + 1} of {arguments.runs}: {name}")
                    runs.setdefault((calls, name), []).append(
                        measure(name, contender, calls, arguments.seconds)
                    )

    medians = {
        case: {key: statistics.median(run[key] for run in figures) for key in figures[0]}
        for case, figures in runs.items()
    }
    table(
        f"Medians of {arguments.runs} runs; CPU and bytes are for each packet, over both ends",
        [
            "Calls",
            "Tunnel",
            "CPU, µs",
            "Median delay, µs",
            "99th percentile, µs",
            "Loss",
            "Wire bytes",
            "Memory, MiB",
        ],
        [
            (
                calls,
                name,
                f"{row['cpu_us']:.1f}",
                f"{row['median_us']:.0f}",
                f"{row['p99_us']:.0f}",
                f"{row['loss']:.2%}",
                f"{row['wire_bytes']:.0f}",
                f"{row['memory_mib']:.0f}",
            )
            for (calls, name), row in medians.items()
        ],
    )
    print_ratios(medians)
    for (calls, name), row in medians.items():
        if row["sent_late"] > 0.05 * row["sent"]:
            print(
                f"\nThe generator was the limit for {name} at {calls} calls: "
                f"{row['sent_late'] / row['sent']:.0%} of its packets left over 5 ms late."
            )


if __name__ == "__main__":
    main()
