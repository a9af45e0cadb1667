"""Compares the streams that `fectun sim --pcap` finds in captures with `tshark -z rtp,streams`."""

import json
import re
import subprocess
import sys
from pathlib import Path

from lab import FECTUN

# Source, destination and SSRC, to packets seen and packets lost.
Counts = dict[tuple[str, str, str], tuple[int, int]]
ROW = re.compile(r"(\S+) +(\d+) +(\S+) +(\d+) (0x[0-9A-F]{8}) .*? (\d+) +(-?\d+) \(\S+%\)")
# Fewer cannot be told from other traffic without the call's signalling.
LEAST_PACKETS = 3


def endpoint(address: str, port: str) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def by_tshark(capture: Path) -> Counts:
    command = (
        "tshark -n -q --enable-heuristic rtp_udp --enable-heuristic rtp_stun -z rtp,streams -r"
    )
    printed = subprocess.run([*command.split(), capture], capture_output=True, text=True).stdout
    return {
        (endpoint(*row[0:2]), endpoint(*row[2:4]), row[4]): (int(row[5]), int(row[6]))
        for row in ROW.findall(printed)
        if int(row[5]) >= LEAST_PACKETS
    }


def by_fectun(capture: Path) -> Counts:
    """In tshark's terms, by which a packet seen twice counts twice, and makes up for a loss."""
    printed = subprocess.run(
        [FECTUN, "sim", "--list", "--json", "--pcap", capture], capture_output=True, text=True
    ).stdout
    return {
        (each["source"], each["destination"], each["ssrc"]): (
            each["packets"] + each["duplicates"],
            each["lost"] - each["duplicates"],
        )
        for each in (json.loads(printed)["streams"] if printed else [])
    }


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit("usage: scripts/bench captures FILE...")
    tally = {"agree": 0, "differ": 0, "fectun alone": 0, "tshark alone": 0}
    for capture in map(Path, sys.argv[1:]):
        ours, theirs = by_fectun(capture), by_tshark(capture)
        for stream in sorted({*ours, *theirs}):
            if stream in ours and stream in theirs:
                outcome = "agree" if ours[stream] == theirs[stream] else "differ"
            else:
                outcome = "fectun alone" if stream in ours else "tshark alone"
            tally[outcome] += 1
            if outcome != "agree":
                print(capture.name, *stream, outcome, ours.get(stream), theirs.get(stream))
    print(", ".join(f"{outcome}: {count}" for outcome, count in tally.items()))


if __name__ == "__main__":
    main()
