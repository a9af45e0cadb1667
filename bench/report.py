"""Progress, and tables in Markdown."""

import sys
from typing import Iterable, Sequence


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def table(title: str, heading: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    lines = [heading, ["---"] * len(heading), *rows]
    print(f"\n{title}\n")
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), flush=True)
