"""Hosts, links and calls in network namespaces, for the tests, the demo and the benchmarks."""

import os
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BUILD = Path(os.environ.get("FECTUN_BUILD", ROOT / "build"))
FECTUN = BUILD / "fectun"
RELEASE = BUILD / "release"  # of 1.2.0: its `fectun`, and its `source`
OPTIMISED_RELEASE = BUILD / "release-optimised" / "fectun"
TRACES = Path(os.environ.get("FECTUN_TRACES", ROOT.parent / "shared" / "traces"))
OUT = ROOT / "out"
SPEECH = Path("/usr/share/asterisk/sounds/en_US_f_Allison")
