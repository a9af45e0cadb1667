"""The paper's comparisons, as tables and plots."""

import argparse
import tempfile
from operator import itemgetter
from pathlib import Path

from matplotlib.figure import Figure

from bench import pesq
from bench.report import progress, table
from bench.schemes import fixed_codes, simulate_all
from lab import ROOT, TRACES
from lab.daemon import Json

SCHEMES = ("uncoded", "best fixed", "MDS-adaptive", "network-adaptive")
FRITCHMAN = "--channel fritchman --duration-s 3600 --epsilon"
EPSILONS = (0.0001, 0.0004, 0.0007, 0.001)
Comparison = dict[str, Json]


def compare(channel: str, delay: int = 10) -> Comparison:
    progress(f"{channel}, T = {delay}")
    common = f"{channel} --budget-ms {10 * delay} --max-overhead unlimited"
    with tempfile.TemporaryDirectory() as directory:

        def run(flags: list[str]) -> list[Json]:
            files = [Path(directory, str(index)) for index in range(len(flags))]
            results = simulate_all(
                f"{common} {each} --write-losses {file}" for each, file in zip(flags, files)
            )
            return [
                {**result, "flags": each, "losses": file.read_bytes()}
                for result, each, file in zip(results, flags, files)
            ]

        uncoded, mds, adaptive = run(["--scheme none", "--scheme mds", "--scheme conservative"])
        # As in the paper: the best of the codes just below the adaptive scheme's mean rate.
        rates = {
            (burst, random): (delay - random + 1) / (delay - random + burst + 1)
            for burst, random in fixed_codes(delay)
        }
        allowed = {code: rate for code, rate in rates.items() if rate <= 1 - adaptive["redundancy"]}
        nearest = [code for code, rate in allowed.items() if rate >= max(allowed.values()) - 0.02]
        fixed = min(
            run([f"--code {burst},{random}" for burst, random in nearest]), key=itemgetter("loss")
        )
    results = dict(zip(SCHEMES, (uncoded, fixed, mds, adaptive)))
    for result in results.values():
        result["rate"] = 1 - result["redundancy"]
        result["pesq"] = pesq.mean_score(result.pop("losses"))
    return results


def report(title: str, variable: str, comparisons: dict[float, Comparison], plot: Path) -> None:
    def cell(name: str, result: Json) -> str:
        score = "" if result["pesq"] is None else f" / {result['pesq']:.2f}"
        code = f" ({result['flags'].split()[1]})" if name == "best fixed" else ""
        return f"{result['loss']:.3%} / {result['rate']:.3f} / {result['low_fidelity']:.1%}{score}{code}"

    table(
        f"{title}: loss / rate / low-fidelity share / PESQ (B,N)",
        [variable, *SCHEMES],
        [(value, *(cell(*item) for item in each.items())) for value, each in comparisons.items()],
    )
    figure = Figure(figsize=(13, 3.3), layout="constrained")
    figure.suptitle(title)
    labels = {
        "loss": "Frame loss",
        "rate": "Coding rate",
        "low_fidelity": "Low-fidelity share",
        "pesq": "PESQ",
    }
    for position, (key, label) in enumerate(labels.items()):
        axes = figure.add_subplot(1, len(labels), position + 1, xlabel=variable, ylabel=label)
        for scheme, marker in zip(SCHEMES, "xs^o"):
            axes.plot(
                [str(value) for value in comparisons],
                [each[scheme][key] for each in comparisons.values()],
                marker=marker,
                label=scheme,
            )
    figure.axes[0].set_yscale("log")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="upper left",
        ncols=4,
        frameon=False,
        fontsize=8,
    )
    figure.savefig(plot, dpi=80)


def equal_bytes() -> None:
    """A mean of rates hides what the adaptive scheme's rare strong codes cost."""
    rows = []
    for epsilon in EPSILONS:
        channel = f"{FRITCHMAN} {epsilon} --max-overhead unlimited"
        progress(f"{channel}, at equal bytes")
        (adaptive,) = simulate_all([f"{channel} --scheme conservative"])
        # For each N, the longest burst that those bytes buy.
        bursts = {n: b for b, n in fixed_codes(10) if b / (11 - n) <= adaptive["overhead"]}
        codes = [f"{burst},{random}" for random, burst in bursts.items()]
        results = simulate_all(f"{channel} --code {code}" for code in codes)
        loss, overhead, code = min(
            (each["loss"], each["overhead"], code)
            for each, code in zip(results, codes)
            if each["overhead"] <= adaptive["overhead"]
        )
        ours = f"{adaptive['loss']:.3%} / {adaptive['overhead']:.2f}"
        rows.append((epsilon, ours, f"{loss:.3%} / {overhead:.2f} ({code})"))
    heading = ["Epsilon", "network-adaptive", "best fixed of no more bytes"]
    table("Fritchman channel at equal bytes: loss / overhead (B,N)", heading, rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench paper", description=__doc__)
    parser.add_argument("--output", type=Path, default=ROOT / "out" / "paper", help="for the plots")
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    if pesq.mean_score(bytes(1000)) is None:
        progress("skipping PESQ: there is no `pesq` on PATH")
    report(
        "Three-phase Fritchman channel, T = 10",
        "Epsilon",
        {epsilon: compare(f"{FRITCHMAN} {epsilon}") for epsilon in EPSILONS},
        output / "fritchman.png",
    )
    equal_bytes()
    if TRACES.exists():
        report(
            "Wi-Fi traces, T = 10",
            "Load, %",
            {load: compare(f"@{load}") for load in (10, 20, 40, 60, 80, 100)},
            output / "wifi.png",
        )
        name, channel = "Wi-Fi at 40% load", "@40"
    else:
        progress(f"skipping the Wi-Fi traces: {TRACES} is absent")
        name, channel = "Fritchman channel", f"{FRITCHMAN} 0.001"
    report(
        name, "T", {delay: compare(channel, delay) for delay in (9, 10, 11)}, output / "delay.png"
    )
    progress(f"the plots are in {output}")


if __name__ == "__main__":
    main()
