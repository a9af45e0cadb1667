"""`adaptive` and `auto` in the simulator: on recordings, on models, and at a bottleneck."""

import itertools
import os
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Iterable

from bench.links import PAIRS
from bench.report import progress, table
from lab import TRACES
from lab.daemon import Json, simulate

# What the paper's authors logged on the live link, by load: loss and redundancy.
LOGGED = {20: (0.00187, 0.069), 40: (0.00708, 0.184), 60: (0.01703, 0.233), 80: (0.02701, 0.329)}
UNLIMITED = "--scheme conservative --max-overhead unlimited"
VIDEO = f"--frames {TRACES}/video/chat-720p-1000k.frames"


def simulate_all(commands: Iterable[str]) -> list[Json]:
    """Each command is flags with spaces between; `@N` stands for the trace of load N."""

    def run(command: str) -> Json:
        return simulate(
            *(
                f"--trace={TRACES}/wifi-{word[1:]}.bin" if word[0] == "@" else word
                for word in command.split()
            ),
        )

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(run, commands))


def over_traces(flags: str) -> Json:
    """Means over loads 20 to 80."""
    progress(f"Wi-Fi traces: {flags}")
    results = simulate_all(f"@{load} {flags}" for load in LOGGED)
    means = {
        key: statistics.mean(each[key] for each in results) for key in results[0] if key != "scheme"
    }
    means["over_logged"] = means["loss"] / statistics.mean(loss for loss, _ in LOGGED.values())
    means["over_floor"] = means.get("frame_loss", means["loss"]) / means["floor"]
    return means


def fixed_codes(delay: int) -> list[tuple[int, int]]:
    return [(burst, random) for burst in range(1, delay + 1) for random in range(1, burst + 1)]


def traces() -> None:
    cases = [
        UNLIMITED,
        UNLIMITED + " --rtt-ms 200",
        "--scheme adaptive --rtt-ms 200",
        "--scheme auto",
        "--scheme auto --max-overhead unlimited",
        "--scheme auto --flows 50",
        "--scheme auto --jitter-ms 30",
        "--scheme auto --rtt-ms 60",
        "--scheme auto --rtt-ms 200",
        "--scheme auto --rtt-ms 200 --max-overhead unlimited",
    ]
    table(
        "Means over loads 20 to 80",
        ["Flags", "Loss", "Over the logs", "Over the floor", "Overhead", "On the wire"],
        [
            (
                f"`{flags}`",
                f"{row['loss']:.3%}",
                f"{row['over_logged']:.2f}",
                f"{row['over_floor']:.3f}",
                f"{row['overhead']:.3f}",
                f"{row['wire_overhead']:.3f}",
            )
            for flags in cases
            for row in [over_traces(flags)]
        ],
    )
    video = over_traces(f"--rtt-ms 160 {VIDEO}")
    print(
        f"\nVideo at 160 ms loses {video['frame_loss']:.3%} of its frames, {video['over_floor']:.3f} "
        f"times the floor, at an overhead of {video['overhead']:.3f}."
    )


def channels() -> None:
    rows = []
    for name, round_trip in itertools.product(
        ("independent", "gilbert-elliott", "fritchman"), (20, 200)
    ):
        channel = f"--channel {name} --rtt-ms {round_trip}"
        progress(channel)
        (auto,) = simulate_all([channel])
        codes = [code for code in fixed_codes(10) if code[0] / (11 - code[1]) <= auto["overhead"]]
        rivals = simulate_all(
            [f"{channel} --scheme none"]
            + [f"{channel} --code {burst},{random}" for burst, random in codes]
        )
        best = min(rival["loss"] for rival in rivals)
        rows.append(
            (
                name,
                round_trip,
                f"{auto['raw_loss']:.3%}",
                f"{auto['loss']:.3%}",
                f"{auto['overhead']:.3f}",
                f"{best:.3%}",
            )
        )
    table(
        "Synthetic channels",
        [
            "Channel",
            "Round trip, ms",
            "Raw loss",
            "`auto` loss",
            "overhead",
            "Best fixed code of no more overhead",
        ],
        rows,
    )


def narrow_lines() -> None:
    progress("lines that a call just fits")
    call = "--interval-ms 20 --size 172 --duration-s 60 --queue-ms 300"
    channels = ("--channel clean", "--channel independent --loss 0.05")
    rows = []
    for rate in (86, 92, 104, 120, 160):
        cells = []
        for channel in channels:
            runs = simulate_all(
                f"{call} {channel} --rate-kbps {rate} --seed {seed}" for seed in range(1, 11)
            )
            cells.append(f"{sum(run['loss'] for run in runs) / len(runs):.1%}")
        rows.append((rate, *cells))
    table(
        "Lost or late in the first minute of a call of 80 kbit/s",
        ["Line, kbit/s", "Clean", "Losing 5%"],
        rows,
    )


def congestion(flows: dict[str, str]) -> None:
    progress("bottlenecks and jitter")
    clean = "--channel clean --duration-s 120"
    cases = list(itertools.product(flows.items(), (20, 200)))
    fills = (0.9, 1.0, 1.1)
    table(
        "Loss at a bottleneck over 120 s: `none` / `adaptive` / `auto`",
        ["Flows", "Round trip, ms", *(f"Filled to {fill:.0%}" for fill in fills)],
        [
            (
                name,
                round_trip,
                *(
                    " / ".join(
                        f"{row['frame_loss']:.2%}"
                        for row in simulate_all(
                            f"{clean} {flags} --rtt-ms {round_trip} --fill {fill} --scheme {scheme}"
                            for scheme in ("none", "adaptive", "auto")
                        )
                    )
                    for fill in fills
                ),
            )
            for (name, flags), round_trip in cases
        ],
    )
    jittered = simulate_all(
        f"{clean} {flags} --rtt-ms {round_trip} --jitter-ms 30" for (_, flags), round_trip in cases
    )
    loss, overhead = (max(each[key] for each in jittered) for key in ("frame_loss", "overhead"))
    print(
        f"\nWith 30 ms of jitter and no loss, `auto` loses at most {loss:.3%} of any of these, "
        f"at an overhead of at most {overhead:.4f}."
    )


def links() -> None:
    progress("recorded links")

    def calls(commands: Iterable[str]) -> list[Json]:
        return simulate_all(f"{each} --interval-ms 20 --size 172" for each in commands)

    def file(name: str) -> Path:
        return TRACES / "links" / f"{name}.txt"

    rows = []
    with tempfile.TemporaryDirectory() as directory:
        for (pair, (first, second)), added in itertools.product(PAIRS.items(), (0, 50)):
            slower = Path(directory, "first")
            slots = file(first).read_text().split()
            slower.write_text(
                "\n".join(each if each == "x" else str(float(each) + added) for each in slots)
            )
            free, dear = calls(
                f"--link {slower} {flag} {file(second)}" for flag in ("--link", "--metered-link")
            )
            rows.append(
                (
                    f"`{pair}`" + f", +{added} ms" * bool(added),
                    f"{free['raw_loss']:.2%}",
                    f"{free['duplicated_loss']:.4%}",
                    f"{free['loss']:.4%}",
                    f"{free['overhead']:.2f}",
                    f"{dear['loss']:.4%}",
                    f"{dear['metered_share']:.2f}",
                )
            )
    table(
        "Recorded pairs",
        [
            "Pair",
            "First alone",
            "Everything on both",
            "Unmetered: loss",
            "overhead",
            "Second metered: loss",
            "`metered_share`",
        ],
        rows,
    )
    spare = f"--metered-link {file('drive.tmobile')}"
    alone, wifi, clean = calls(["@60", f"@60 {spare}", f"--channel clean {spare}"])
    print(
        f"\nWith `drive.tmobile` metered, `wifi-60` loses {wifi['loss']:.3%} (its floor alone is "
        f"{alone['floor']:.3%}) at a share of {wifi['metered_share']:.3f}; a clean link's share is "
        f"{clean['metered_share']:.3f}."
    )
    names = sorted(path.stem for path in (TRACES / "links").glob("*.txt"))
    table(
        "Each alone",
        ["Link", "Without fectun", "Floor", "With it", "Overhead"],
        [
            (
                f"`{name}`",
                *(f"{row[key]:.3%}" for key in ("raw_loss", "floor", "loss")),
                f"{row['overhead']:.3f}",
            )
            for name, row in zip(names, calls(f"--link {file(name)}" for name in names))
        ],
    )


if __name__ == "__main__":
    if TRACES.exists():
        traces()
        links()
    else:
        progress(f"skipping the recordings: {TRACES} is absent")
    channels()
    narrow_lines()
    congestion({"50 calls": "--flows 50", **({"Video": VIDEO} if TRACES.exists() else {})})
