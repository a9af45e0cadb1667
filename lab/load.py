"""Many calls at once, and what they cost the processes that carry them."""

import contextlib
import json
import signal
import subprocess
import threading
import time
from pathlib import Path
from typing import Callable, Iterator, Sequence

from lab import BUILD
from lab.daemon import Daemon
from lab.hosts import Host
from lab.network import Network


def cpu_seconds(pid: int) -> float:
    """All threads, user and kernel time, from the scheduler's own exact count."""
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def status_number(pid: int, field: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field + ":"))


@contextlib.contextmanager
def starved(daemon: Daemon) -> Iterator[None]:
    """It runs for 2 ms in each 100, as under a CPU quota."""
    ended = threading.Event()

    def ration() -> None:
        while not ended.wait(0.002):
            daemon.signal(signal.SIGSTOP)
            time.sleep(0.098)
            daemon.signal(signal.SIGCONT)

    thread = threading.Thread(target=ration, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def pour(sender: Host, receiver: Host, address: str, port: int, seconds: float) -> int:
    """Sends up to 150 Mbit/s of UDP that is no call. Returns the number of packets."""
    with sender.socket(address) as source, receiver.socket(address) as sink:
        sink.bind(("", port))
        packets, end = 0, time.monotonic() + seconds
        while time.monotonic() < end:
            for packets in range(packets + 1, packets + 17):
                source.sendto(packets.to_bytes(4, "big") + bytes(1196), (address, port))
            time.sleep(0.001)
    return packets


def run_load(
    network: Network,
    address: str,
    calls: int,
    seconds: int,
    pids: Sequence[int],
    call_seconds: int = 100000,
    meanwhile: Callable[[], None] = lambda: None,
) -> dict[str, float]:
    """One-way calls from the near host."""
    process = network.router.spawn(
        BUILD / "fectun-call-load",
        network.near.namespace,
        network.far.namespace,
        address,
        calls,
        seconds,
        call_seconds,
    )
    return measure(network, process, pids, meanwhile)


def measure(
    network: Network,
    process: subprocess.Popen[str],
    pids: Sequence[int],
    meanwhile: Callable[[], None],
) -> dict[str, float]:
    """A generator's figures, with the CPU and memory of `pids`, and the bytes on the wire."""

    def sample_at(expected: str) -> tuple[float, int]:
        assert process.stdout
        if (line := process.stdout.readline().strip()) != expected:
            raise RuntimeError(f"the generator failed: {line}")
        return sum(map(cpu_seconds, pids)), network.near.sent()[1] + network.far.sent()[1]

    cpu_before, wire_before = sample_at("measuring")
    meanwhile()
    cpu_after, wire_after = sample_at("sent")
    assert process.stdout
    result: dict[str, float] = json.loads(process.stdout.readline())
    result["cpu_us"] = (cpu_after - cpu_before) * 1e6 / result["sent"]
    result["wire_bytes"] = (wire_after - wire_before) / result["sent"]
    result["loss"] = 1 - result["received"] / result["sent"]
    result["memory_mib"] = sum(status_number(pid, "VmRSS") for pid in pids) / 1024
    return result
