"""A hub: its calls amid thousands of peers, its CPU beside 1.2.0's, its growth, and failing over."""

import argparse
import contextlib
import re
import signal
import statistics
import tempfile
import threading
import time
from pathlib import Path
from typing import Callable, Iterator, Optional

from bench.report import progress, table
from lab import FECTUN, OPTIMISED_RELEASE, daemon
from lab.gateways import FAULTS, Gateways
from lab.hub import Hub, absent_peer
from lab.load import run_load, status_number
from lab.network import FAR, Network

PEERS = 4096
PREFIXES = 200_000
SITES = 150
CALLS = 20
RESTLESS = 5  # sites that come and go
Row = list[object]


@contextlib.contextmanager
def new_network(delay_ms: Optional[float] = None) -> Iterator[Network]:
    with tempfile.TemporaryDirectory(prefix="fectun-") as directory, Network(
        Path(directory), delay_ms
    ) as network:
        yield network


def each_second(seconds: int, *chores: Callable[[int], object]) -> list[int]:
    """Each in a thread of its own. Returns how often each was done."""
    start = time.monotonic()
    counts = [0] * len(chores)

    def repeat(index: int) -> None:
        while time.monotonic() < start + seconds - 1:
            chores[index](counts[index])
            counts[index] += 1
            time.sleep(max(0, start + counts[index] - time.monotonic()))

    threads = [threading.Thread(target=repeat, args=[index]) for index in range(len(chores))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return counts


def weather_storm(seconds: int) -> Row:
    with new_network() as network:
        hub = Hub(network, CALLS + RESTLESS)
        hub.set_up()
        absent = [absent_peer(number) for number in range(PEERS - len(hub.sites) + seconds)]

        def reload(turn: int) -> None:
            hub.add_to_policy("".join(absent[turn : turn + PEERS - len(hub.sites)]))
            hub.daemon.reload()

        def come_or_go(turn: int) -> None:
            site = hub.sites[CALLS + turn % RESTLESS]
            if turn // RESTLESS % 2 == 1:
                site.start()
            else:
                site.stop(signal.SIGKILL if turn % 2 else signal.SIGTERM)

        hub.add_blocklist(PREFIXES)
        hub.add_to_policy("".join(absent[: PEERS - len(hub.sites)]))
        hub.start()
        counts: list[int] = []
        figures = hub.hold_calls(
            CALLS,
            seconds,
            lambda: counts.extend(
                each_second(seconds, reload, lambda _: hub.daemon.scrape(), come_or_go)
            ),
        )
        pause = re.search(r"^fectun_loop_longest_pause_seconds (.*)", hub.daemon.scrape(), re.M)
        return [
            f"{figures['sent'] - figures['received']:.0f} of {figures['sent']:.0f}",
            f"{figures['tunnelled']:.1%}",
            f"{figures['median_us'] / 1000:.2f}",
            f"{figures['p99_us'] / 1000:.2f}",
            f"{float(pause[1]) * 1000:.1f}" if pause else "",
            f"{counts[0]}, {counts[1]}",
            f"{figures['memory_mib']:.0f}",
        ]


def storm(seconds: int, _: int) -> None:
    progress(f"{PEERS} peers")
    rows = [weather_storm(3 * seconds)]
    table(
        f"{CALLS} calls among {PEERS} peers, beside {PREFIXES} prefixes",
        [
            "Lost",
            "In the tunnel",
            "Median delay, ms",
            "99th percentile, ms",
            "Longest pause, ms",
            "Reloads, scrapes",
            "Memory, MiB",
        ],
        rows,
    )


def sites(seconds: int, runs: int) -> None:
    programs = {"1.2.0": OPTIMISED_RELEASE, "this": FECTUN}
    results: dict[str, list[dict[str, float]]] = {name: [] for name in programs}
    with new_network() as network:
        hub = Hub(network, SITES)
        for run in range(runs):
            for name, program in programs.items():
                progress(f"{SITES} sites, run {run + 1} of {runs}: {name}")
                hub.set_up(program)
                hub.start()
                figures = hub.hold_calls(SITES, seconds)
                # On an overloaded machine some calls go directly, which must not pass for thrift.
                figures["carried_us"] = figures["cpu_us"] / figures["tunnelled"]
                results[name].append(figures)
                hub.stop()

    def median(name: str, key: str) -> float:
        return statistics.median(each[key] for each in results[name])

    table(
        f"{SITES} sites behind NAT, with a call each; medians of {runs} runs, at the hub",
        [
            "Release",
            "CPU a tunnelled packet, µs",
            "Share of a core",
            "Over 1.2.0",
            "In the tunnel",
            "Loss",
            "Median delay, ms",
        ],
        [
            [
                name,
                f"{median(name, 'carried_us'):.1f}",
                f"{median(name, 'cpu_us') * SITES * 100 / 1e6:.0%}",
                f"{median(name, 'carried_us') / median('1.2.0', 'carried_us'):.2f}",
                f"{median(name, 'tunnelled'):.1%}",
                f"{median(name, 'loss'):.2%}",
                f"{median(name, 'median_us') / 1000:.2f}",
            ]
            for name in programs
        ],
    )


def load_costs(peers: int = 0, rules: int = 0) -> tuple[float, float]:
    """MiB resident, and ms to start."""
    with new_network() as network:
        hub = Hub(network, 0)
        hub.set_up()
        hub.add_to_policy(
            "".join(map(absent_peer, range(peers))),
            "".join(f"  - ports: [{40000 + 2 * each}]\n" for each in range(rules)),
        )
        began = time.monotonic()
        hub.daemon.start()
        took = time.monotonic() - began
        assert hub.daemon.process
        time.sleep(1)
        return status_number(hub.daemon.process.pid, "VmRSS") / 1024, took * 1000


def flow_costs(flows: int) -> tuple[float, float]:
    """MiB resident at the sender, and ms for the status."""
    with new_network() as network:
        near, far = daemon.Daemon(network.near), daemon.Daemon(network.far)
        daemon.introduce(near, far)
        daemon.start(near, far)
        assert near.process
        memory = run_load(network, FAR[4], flows, 2, [near.process.pid])["memory_mib"]
        began = time.monotonic()
        near.command("status", "--json").check_returncode()
        return memory, (time.monotonic() - began) * 1000


def growth(_: int, runs: int) -> None:
    cases: dict[str, tuple[int, Callable[[int], tuple[float, float]]]] = {
        "peers; to start": (PEERS // 10, lambda count: load_costs(peers=count)),
        "rules; to start": (100, lambda count: load_costs(rules=count)),
        "flows; to list them": (100, flow_costs),
    }
    rows: list[Row] = []
    for name, (few, costs) in cases.items():
        progress(name)
        less, more = (
            [statistics.median(each) for each in zip(*(costs(count) for _ in range(runs)))]
            for count in (few, 10 * few)
        )
        both = (f"{one:.0f} and {ten:.0f}: {ten / one:.1f} times" for one, ten in zip(less, more))
        rows.append([f"{few} and {10 * few} {name}", *both])
    table("Ten times as many", ["Of", "Memory, MiB", "Time, ms"], rows)


def failover(_: int, runs: int) -> None:
    rows: list[Row] = []
    for fault in FAULTS:
        for advert in (1, 0.1):
            progress(f"the active gateway {fault}")
            recoveries = []
            for _ in range(runs):
                with new_network() as network:
                    network.mark_direct_path()
                    gateways = Gateways(network, advert)
                    gateways.start()
                    recoveries.append(gateways.fail_over(fault))
            rows.append(
                [
                    fault,
                    advert,
                    f"{max(each.heard for each in recoveries):.2f}",
                    f"{max(each.protected for each in recoveries):.2f}",
                    sum(each.doubled for each in recoveries),
                ]
            )
    table(
        f"Under keepalived: the worst of {runs} runs, from the address moving",
        ["The active gateway", "advert_int", "Heard after, s", "Protected after, s", "Doubled"],
        rows,
    )


def run_parts(name: str, summary: Optional[str], *functions: Callable[[int, int], None]) -> None:
    """The command line of a benchmark whose parts each take the seconds and the runs."""
    parts = {each.__name__: each for each in functions}
    parser = argparse.ArgumentParser(prog=f"scripts/bench {name}", description=summary)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=8)
    arguments = parser.parse_args()
    for part in arguments.only:
        parts[part](arguments.seconds, arguments.runs)


if __name__ == "__main__":
    run_parts("hub", __doc__, storm, sites, growth, failover)
