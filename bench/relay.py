"""A relay: its CPU beside a hub's, its memory as its sockets grow, and its calls' loss on Wi-Fi."""

import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack

from bench.hub import new_network, run_parts
from bench.replay import DEADLINE, DELAY_MS, worst_stretch
from bench.report import progress, table
from lab import daemon, relay
from lab.hub import Hub
from lab.load import status_number
from lab.meeting import Meeting, exchange, stun
from lab.relay import RELAY, SERVICE
from lab.stream import listen

SITES = 100
SOCKETS = 400
LOADS = (20, 60, 100)  # of the recorded Wi-Fi


def sites(seconds: int, runs: int) -> None:
    results: dict[str, list[dict[str, float]]] = {"hub": [], "relay": []}
    with new_network() as network:
        hub = Hub(network, SITES)
        service = relay.add_public_host(network, "service", 7, SERVICE)
        for run in range(runs):
            for role, figures in results.items():
                progress(f"{SITES} sites, run {run + 1} of {runs}: a {role}")
                hub.set_up(service=service if role == "relay" else None)
                hub.start()
                time.sleep(relay.WARM_UP_SECONDS)
                figures.append(hub.hold_calls(SITES, seconds))
                figures[-1]["carried_us"] = figures[-1]["cpu_us"] / figures[-1]["tunnelled"]
                hub.stop()

    def median(role: str, key: str) -> float:
        return statistics.median(each[key] for each in results[role])

    table(
        f"{SITES} sites behind NAT, with a call each; medians of {runs} runs, at the server",
        [
            "Server",
            "CPU a tunnelled packet, µs",
            "Over the hub",
            "In the tunnel",
            "Lost in all runs",
            "Median delay, ms",
            "Memory, MiB",
        ],
        [
            [
                role,
                f"{median(role, 'carried_us'):.1f}",
                f"{median(role, 'carried_us') / median('hub', 'carried_us'):.2f}",
                f"{median(role, 'tunnelled'):.1%}",
                f"{sum(each['sent'] - each['received'] for each in figures):.0f}",
                f"{median(role, 'median_us') / 1000:.2f}",
                f"{median(role, 'memory_mib'):.0f}",
            ]
            for role, figures in results.items()
        ],
    )


def memory_with(sockets: int) -> list[float]:
    """MiB resident at the relay and at the site, once each socket has sent and been answered."""
    with new_network() as network, ExitStack() as stack:
        service = relay.add_service(network)
        site, server = daemon.Daemon(network.near), daemon.Daemon(network.far)
        relay.introduce(server, site)
        limit = f"relay: {{max_sockets: {10 * SOCKETS}}}"
        server.config.write_text(server.config.read_text().replace("relay: true", limit))
        relay.start(server, site)
        mirror = stack.enter_context(listen(service, SERVICE[4], 3478))
        for _ in range(sockets):
            phone = stack.enter_context(listen(network.near, SERVICE[4], 0))
            for payload in (stun(), b"\x80" * 172):
                if exchange(phone, mirror, (SERVICE[4], 3478), payload)[0].source[0] != RELAY[4]:
                    raise RuntimeError("a socket was not relayed")
            time.sleep(0.003)  # a site relays at most 500 new flows a second
        processes = (each.process for each in (server, site))
        resident = [status_number(each.pid, "VmRSS") / 1024 for each in processes if each]
    return resident


def memory(_: int, __: int) -> None:
    idle, few, many = (memory_with(count) for count in (0, SOCKETS, 10 * SOCKETS))
    table(
        "MiB resident, by relayed sockets",
        ["At", "None", SOCKETS, 10 * SOCKETS, "Times as much", "Times as much growth"],
        [
            [
                name,
                *(
                    f"{each:.1f}"
                    for each in (none, one, ten, ten / one, (ten - none) / (one - none))
                ),
            ]
            for name, none, one, ten in zip(("the relay", "the site"), idle, few, many)
        ],
    )


def loss_of(way: str, trace: bytes) -> float:
    """Of both directions' speech, lost or late."""
    with new_network(DELAY_MS) as network:
        callee, address = relay.add_service(network), SERVICE[4]
        if way == "relayed":
            relay.connect(network, network.near)
        elif way == "between peers":
            callee, address = network.far, RELAY[4]
            ends = daemon.Daemon(network.near), daemon.Daemon(callee)
            daemon.introduce(*ends, far_flags=["--endpoint", address])
            daemon.start(*ends)
        # A call between peers is protected once it is proven, and its losses start after that.
        start = network.play(trace, lead=3)
        with Meeting(network.near, callee, address, 10000, start=start - 2 + 0.005) as call:
            time.sleep(start + len(trace) / 100 - time.monotonic())
        if way == "relayed" and call.addresses != [RELAY[4]]:
            progress(f"its addresses were {call.addresses}")
        packets = call.said[-len(trace) // 2 :] + call.answers[-len(trace) // 2 :]
        return statistics.mean(
            each.received is None or each.received.arrived - each.sent > DEADLINE
            for each in packets
        )


def wifi(_: int, runs: int) -> None:
    ways = ("direct", "between peers", "relayed")
    rows = []
    for load in LOADS:
        progress(f"the worst minute of wifi-{load}")
        trace = worst_stretch(load, 60)
        # They mostly wait, so the runs share the time.
        with ProcessPoolExecutor(len(ways)) as pool:
            losses = list(pool.map(loss_of, ways * runs, [trace] * len(ways) * runs))
        means = [statistics.mean(losses[at :: len(ways)]) for at in range(len(ways))]
        rows.append(
            [f"wifi-{load}", *(f"{each:.2%}" for each in means), f"{means[2] / means[1]:.2f}"]
        )
    table(
        f"A two-way call's loss in the worst minute; means of {runs} runs",
        ["Trace", *(way.capitalize() for way in ways), "Relayed over between peers"],
        rows,
    )


if __name__ == "__main__":
    run_parts("relay", __doc__, sites, memory, wifi)
