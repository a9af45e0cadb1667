"""What listeners hear: real calls over Wi-Fi losses, directly and in each delivery mode."""

import argparse
import itertools
import json
import os
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Iterator

from bench import contenders, listen_report, pesq, stretches
from bench.heard_call import APPLICATIONS, Call, Verdict, place_calls
from bench.listen_report import Case, Results
from bench.report import progress
from lab import ROOT

LOSSES = {"lossy": (0.02, 0.05), "light": (0.002, 0.01), "clean": (0, 0)}
PATHS = (*LOSSES, "outage")
SECOND_LINK_MS = 20  # slower than the first by this much
WAYS = {
    "direct": contenders.direct,
    "tinyfecVPN": contenders.tinyfecvpn_for_bursts(),
    "ordered": contenders.fectun(delivery="ordered"),
    "immediate": contenders.fectun(delivery="immediate"),
    "paced": contenders.fectun(delivery="paced"),
    "auto-first": contenders.fectun(),
    "auto": contenders.fectun(),
}
# These follow another call on as bad a path. The others are the daemons' first.
SEASONED = ("paced", "auto")


def calls_of(application: str, arguments: argparse.Namespace) -> Iterator[tuple[Case, Call]]:
    """Run by run, so that the clean control meets the same load as the rest."""
    chosen = {
        path: stretches.outages(arguments.seconds, arguments.runs, arguments.seed)
        if path == "outage"
        else stretches.choose(*LOSSES[path], arguments.seconds, arguments.runs, arguments.seed)
        for path in arguments.paths
    }
    for run, delay, path, way in itertools.product(
        range(arguments.runs), arguments.delays, arguments.paths, arguments.ways
    ):
        stretch, contender = chosen[path][run], WAYS[way]
        # With no earlier call, `auto` is the first.
        if not contender or (way == "auto-first" and not stretch.earlier):
            continue
        yield Case(path, application, delay, way), Call(
            application,
            contender,
            delay,
            stretch.losses,
            arguments.output / f"{application}-{delay}ms-{path}-{stretch.name}-{way}.wav",
            stretch.earlier if way in SEASONED else b"",
            delay + SECOND_LINK_MS if path == "outage" else None,
        )


def verdict_file(call: Call) -> Path:
    return call.recording.with_suffix(".json")


def measure(application: str, arguments: argparse.Namespace, results: Results) -> None:
    calls = list(calls_of(application, arguments))
    wanted = [call for _, call in calls if not (arguments.resume and verdict_file(call).exists())]
    wanted.sort(key=lambda call: bool(call.earlier_losses))
    at_once = arguments.at_once or APPLICATIONS[application].calls_per_core * (os.cpu_count() or 1)
    for first in range(0, len(wanted), at_once):
        batch = wanted[first : first + at_once]
        progress(f"{application}: calls {first + 1} to {first + len(batch)} of {len(wanted)}")
        for call, verdict in zip(batch, place_calls(batch)):
            verdict_file(call).write_text(json.dumps(asdict(verdict)))
    for case, call in calls:
        results.setdefault(case, []).append(Verdict(**json.loads(verdict_file(call).read_text())))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench listen", description=__doc__)
    for name, choices in (("apps", APPLICATIONS), ("paths", PATHS), ("ways", WAYS)):
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=list(choices))
    parser.add_argument("--delays", nargs="+", type=int, default=[10, 80], help="one way, in ms")
    parser.add_argument("--runs", type=int, default=6, choices=range(1, 21), metavar="1-20")
    parser.add_argument("--seconds", type=int, default=40, choices=range(10, 61, 10))
    parser.add_argument("--seed", type=int, default=1, help="picks the stretches")
    parser.add_argument("--at-once", type=int, help="calls; fewer if the clean control suffers")
    parser.add_argument("--output", type=Path, default=ROOT / "out" / "listen")
    parser.add_argument("--resume", action="store_true", help="keep the calls that --output has")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    arguments.output.mkdir(parents=True, exist_ok=True)
    if not pesq.is_available():
        progress("skipping PESQ: no `pesq` is on PATH")
    if "tinyfecVPN" in arguments.ways and not WAYS["tinyfecVPN"]:
        progress("skipping tinyfecVPN: no `tinyvpn` is on PATH")
    results: Results = {}
    for application in arguments.apps:
        program = APPLICATIONS[application].program
        if shutil.which(program):
            measure(application, arguments, results)
        else:
            progress(f"skipping {application}: no `{program}` is on PATH")
    if results:
        listen_report.print_tables(results)
        listen_report.plot(results, arguments.output / "listening.png")
        progress(f"the recordings and the plot are in {arguments.output}")


if __name__ == "__main__":
    main()
