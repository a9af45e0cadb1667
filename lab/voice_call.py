"""One baresip call across the lossy link, with its RTP counted at both applications."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

from lab import daemon
from lab.network import FAR, NOT_A_PROBE, RTP_PORTS, Network
from lab.softphone import Softphone


@dataclass
class CallResult:
    sent: int
    lost: int
    repaired: int
    bytes_added: float  # for each packet, on the wire from the caller
    recording: Path


def count_rtp(network: Network, ports: str = RTP_PORTS) -> Callable[[], tuple[int, int, int]]:
    """Returns a reader of the packets and bytes that near's application sent, and far's got."""
    network.near.filter("rtp", "output", f"udp dport {ports} counter")
    network.far.filter("rtp", "input", f"udp dport {ports} {NOT_A_PROBE} counter")

    def read() -> tuple[int, int, int]:
        sent = network.near.counters("rtp")[0]
        return sent["packets"], sent["bytes"], network.far.counters("rtp")[0]["packets"]

    return read


def place_call(
    directory: Path,
    trace: bytes,
    protected: bool,
    codec: str = "PCMU",
    progress: Callable[[float], None] = lambda _: None,
) -> CallResult:
    with Network(directory, delay_ms=10) as network:
        if protected:
            near, far = daemon.pair(network)
            daemon.start(near, far)
        read_counts = count_rtp(network)
        callee = Softphone(network.far, codec).start()
        caller = Softphone(network.near, codec, speaks=True)
        wire_before = network.near.sent()[1]
        caller.dial(FAR[4])
        start = network.play(trace)
        seconds = len(trace) / 100 + 0.3
        while (elapsed := time.monotonic() - start) < seconds:
            progress(max(elapsed, 0) / seconds)
            time.sleep(0.1)
        caller.hang_up()
        callee.hang_up()
        time.sleep(0.2)
        sent, sent_bytes, received = read_counts()
        added = (network.near.sent()[1] - wire_before - sent_bytes) / sent
        counters = far.peer()["counters"] if protected else {}
        repaired = counters.get("packets_delivered", 0) - counters.get("packets_arrived", 0)
        return CallResult(sent, sent - received, repaired, added, callee.recording())
