"""The engine alone: its speed, how its cost grows with flows, and its field arithmetic."""

import json
import statistics
import subprocess
import time

from bench.report import progress, table
from lab import BUILD
from lab.daemon import simulate
from lab.hosts import Argument

RUNS = 3
PROOFS_A_SECOND = 1000  # a limit in docs/policy.md
PACKETS_A_SECOND = 100
MEASURED_PACKETS = 5_000_000


def seconds_for(*arguments: Argument) -> float:
    start = time.perf_counter()
    simulate("--channel", "gilbert-elliott", *arguments)
    return time.perf_counter() - start


def speed() -> None:
    progress("simulating an hour for each scheme")
    table(
        "One hour of 10 ms frames at 3% bursty loss",
        ["Scheme", "Seconds"],
        [
            (scheme, f"{seconds_for('--scheme', scheme, '--duration-s', 3600):.1f}")
            for scheme in ("none", "conservative", "mds", "adaptive", "auto")
        ],
    )


def microseconds_a_packet(scheme: str, flows: int) -> float:
    """The difference of two runs, which leaves out the start, when flows still go directly."""
    start = flows // PROOFS_A_SECOND + 1
    duration = MEASURED_PACKETS // (flows * PACKETS_A_SECOND)
    short, long = (
        seconds_for("--scheme", *scheme.split(), "--flows", flows, "--duration-s", seconds)
        for seconds in (start, start + duration)
    )
    return (long - short) * 1e6 / MEASURED_PACKETS


def growth() -> None:
    rows = []
    for scheme in ("auto", "fixed --code 2,2"):
        costs: dict[int, list[float]] = {1000: [], 10000: []}
        for run in range(RUNS):
            for flows, samples in costs.items():
                progress(f"{scheme}, {flows} flows, run {run + 1} of {RUNS}")
                samples.append(microseconds_a_packet(scheme, flows))
        few, many = (statistics.median(samples) for samples in costs.values())
        rows.append((scheme, f"{few:.2f}", f"{many:.2f}", f"{many / few:.2f}"))
    table(
        "Microseconds for each packet in sim",
        ["Scheme", "1,000 flows", "10,000 flows", "Ratio"],
        rows,
    )


def field() -> None:
    progress("timing the multiply-add kernels")
    output = subprocess.run(
        [
            BUILD / "fectun-field-bench",
            "--benchmark_format=json",
            "--benchmark_min_time=0.02",
            "--benchmark_repetitions=31",
            "--benchmark_enable_random_interleaving",
        ],
        capture_output=True,
        check=True,
    ).stdout
    times = {
        tuple(entry["run_name"].split("/")): entry["cpu_time"]
        for entry in json.loads(output)["benchmarks"]
        if entry.get("aggregate_name") == "median"
    }
    cases = sorted({(kernel, int(size)) for _, kernel, size in times})
    table(
        "GF(256) multiply-add",
        ["Kernel", "Bytes", "fectun, ns", "ISA-L, ns", "Speed ratio"],
        [
            (kernel, size, f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.2f}")
            for kernel, size in cases
            for ours, theirs in [
                (times["fectun", kernel, str(size)], times["isal", kernel, str(size)])
            ]
        ],
    )


if __name__ == "__main__":
    speed()
    growth()
    field()
