"""The same call twice over the same losses: direct, then through fectun."""

import argparse
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from lab import ROOT
from lab.softphone import bursty_trace
from lab.voice_call import CallResult, place_call


def call(label: str, trace: bytes, protected: bool, recording: Path, **kind: bool) -> CallResult:
    shown = -1

    def progress(done: float) -> None:
        nonlocal shown
        if int(done * 20) > shown:
            shown = int(done * 20)
            print(".", end="", flush=True)

    print(f"Calling {label:<15}", end="", flush=True)
    with tempfile.TemporaryDirectory(prefix="fectun-") as directory:
        result = place_call(Path(directory), trace, protected, "PCMU", progress, **kind)
        shutil.copyfile(result.recording, recording)
    print(" done")
    return result


def choose_losses(seconds: int, two_links: bool, relayed: bool) -> bytes:
    outage = seconds * 25
    if relayed:
        print(
            "The callee runs no fectun. The caller is behind NAT, and its own server relays for it.\n"
            f"Its first link loses 8% in bursts, and is out for {outage / 100:g} s in mid-call.\n"
            "The second is slower, and metered."
        )
        bursts = bursty_trace(seconds)
        return bursts[:outage] + b"\1" * outage + bursts[2 * outage :]
    if two_links:
        print(
            f"The first link takes 10 ms each way, and is out for {outage / 100:g} s in mid-call.\n"
            "The second takes 30 ms, and is metered."
        )
        return bytes(outage) + b"\1" * outage + bytes(2 * outage)
    trace = bursty_trace(seconds)
    print(
        f"The link takes 10 ms each way, and is down {sum(trace) / len(trace):.1%} of the time, "
        "in bursts."
    )
    return trace


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/demo", description=__doc__)
    parser.add_argument("--seconds", type=int, default=20, choices=range(2, 61), metavar="2-60")
    parser.add_argument("--output", type=Path, default=ROOT / "out" / "demo")
    parser.add_argument(
        "--two-links", action="store_true", help="through an outage, with a second link"
    )
    parser.add_argument(
        "--relay", action="store_true", help="to a host with no fectun, through loss and an outage"
    )
    arguments = parser.parse_args()
    kind = {"two_links": arguments.two_links, "relayed": arguments.relay}
    arguments.output.mkdir(parents=True, exist_ok=True)
    trace = choose_losses(arguments.seconds, **kind)
    files = {
        "direct": arguments.output / "direct.wav",
        "through fectun": arguments.output / "fectun.wav",
    }
    results = {
        label: call(label, trace, label != "direct", path, **kind) for label, path in files.items()
    }

    print(f"\n{'':<15}{'packets':>8}{'lost':>14}{'repaired':>10}{'bytes added':>20}")
    direct = results["direct"]
    for label, result in results.items():
        lost = f"{result.lost} ({result.lost / result.sent:.1%})"
        # Both calls also send the same SIP, which is not fectun's doing.
        added = f"{result.bytes_added - direct.bytes_added:.0f} a packet"
        print(f"{label:<15}{result.sent:>8}{lost:>14}{result.repaired:>10}{added:>20}")
    if any(kind.values()):
        share = results["through fectun"].metered_share
        print(f"\nThe metered link carried {share:.0%} as many bytes as the call has.")
    print("\nWhat the callee heard:")
    for path in files.values():
        os.chown(path, int(os.environ.get("SUDO_UID", -1)), int(os.environ.get("SUDO_GID", -1)))
        print(f"  {path}")


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except KeyboardInterrupt:
        print("\nInterrupted; the hosts and their programs are gone.", file=sys.stderr)
        sys.exit(130)
