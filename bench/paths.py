"""What `auto` gains and costs in the simulator, by kind of network and by round trip."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from bench.report import progress, table
from bench.schemes import VIDEO, over_traces, simulate_all
from lab import ROOT, TRACES
from lab.daemon import Json

CALL = "--interval-ms 20 --size 172"
ROUND_TRIPS = (20, 40, 60, 80, 100, 120, 160, 200, 300, 400, 600)
USUAL_ROUND_TRIPS = (20, 60, 160, 300, 600)
MODELS = {
    "Scattered losses": "--channel independent",
    "Short bursts": "--channel gilbert-elliott",
}
RECORDED = {"Wi-Fi, light load": "@20", "Wi-Fi, busy": "@60"}


def cell(result: Json) -> str:
    return f"{result['frame_loss']:.2%} / {result['overhead']:.2f}"


def by_network(title: str, flow: str, networks: dict[str, str]) -> None:
    rows = []
    for name, network in networks.items():
        progress(f"{title}: {name}")
        results = simulate_all(f"{network} {flow} --rtt-ms {each}" for each in USUAL_ROUND_TRIPS)
        first = results[0]
        rows.append(
            (name, f"{first['raw_frame_loss']:.2%}", f"{first['floor']:.2%}", *map(cell, results))
        )
    heading = ["Network", "Without fectun", "Floor", *(f"{each} ms" for each in USUAL_ROUND_TRIPS)]
    table(f"{title}: loss / overhead, by round trip", heading, rows)


def codes_and_copies(cases: dict[str, str]) -> None:
    rows = []
    for name, flags in cases.items():
        for round_trip in (20, 200):
            progress(f"codes and copies: {name}, {round_trip} ms")
            parity, auto = simulate_all(
                f"{flags} --rtt-ms {round_trip} --scheme {scheme}" for scheme in ("adaptive", "auto")
            )
            copies = auto["copy_overhead"]
            shares = (f"{each:.2f}" for each in (auto["overhead"] - copies, copies))
            rows.append((name, round_trip, cell(parity), f"{auto['frame_loss']:.2%}", *shares))
    heading = ["Losses and flow", "Round trip, ms", "`adaptive`", "`auto`", "parity", "copies"]
    table("Parity alone, and what `auto` spends its bytes on", heading, rows)


def by_round_trip(plot: Path) -> None:
    results = [over_traces(f"--rtt-ms {each}") for each in ROUND_TRIPS]
    table(
        "Wi-Fi, loads 20 to 80: loss over the floor / overhead",
        ["Round trip, ms", *ROUND_TRIPS],
        [("fectun", *(f"{each['over_floor']:.3f} / {each['overhead']:.3f}" for each in results))],
    )
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    figure.suptitle("auto on Wi-Fi, loads 20 to 80, with a budget of 100 ms")
    labels = {"over_floor": ("Loss over the floor", 1), "overhead": ("Overhead", 0)}
    for position, (key, (label, least)) in enumerate(labels.items()):
        axes = figure.add_subplot(1, 2, position + 1, xlabel="Round trip, ms", ylabel=label)
        axes.plot(ROUND_TRIPS, [each[key] for each in results], marker="o")
        axes.set_ylim(bottom=least)
        axes.grid(alpha=0.3)
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=80)
    progress(f"the plot is {plot}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench paths", description=__doc__)
    parser.add_argument("--plot", type=Path, default=ROOT / "out" / "round-trips.png")
    plot = parser.parse_args().plot
    if not TRACES.exists():
        progress(f"skipping the recordings and the video: {TRACES} is absent")
        by_network("A G.711 call", CALL, MODELS)
        return
    dropping = "--channel clean --packet-loss 0.02"
    by_network("A G.711 call", CALL, RECORDED | MODELS)
    by_network("Video", VIDEO, RECORDED | {"2% of packets": dropping})
    codes_and_copies(
        {
            "Busy Wi-Fi, a call": f"@60 {CALL}",
            **{f"{name}, a call": f"{flags} {CALL}" for name, flags in MODELS.items()},
            "Busy Wi-Fi, video": f"@60 {VIDEO}",
            "2% of packets, video": f"{dropping} {VIDEO}",
        }
    )
    by_round_trip(plot)


if __name__ == "__main__":
    main()
