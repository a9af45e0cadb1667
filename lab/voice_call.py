"""One baresip call across the lossy link, with its RTP counted at both applications."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

from lab import daemon
from lab.links import TwoLinks
from lab.network import FAR, NOT_A_PROBE, RTP_PORTS, Network
from lab.softphone import Softphone


@dataclass
class CallResult:
    sent: int
    lost: int
    repaired: int
    bytes_added: float  # for each packet, on the wire from the caller
    recording: Path
    metered_share: float  # the second link's bytes, over those of the call's packets both ways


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
    two_links: bool = False,
) -> CallResult:
    """With `two_links`, the caller also has a metered link of 30 ms, which loses nothing."""
    with TwoLinks(directory, (10, 30), nat=False) if two_links else Network(
        directory, delay_ms=10
    ) as network:
        if protected:
            near, far = daemon.pair(network)
            if isinstance(network, TwoLinks):
                near.policy["links"] = network.listed(metered=True)
            daemon.start(near, far)
            if two_links:
                daemon.wait_for_links(near, far)
        read_counts = count_rtp(network)
        callee = Softphone(network.far, codec).start()
        caller = Softphone(network.near, codec, speaks=True)
        uplinks = network.uplinks if isinstance(network, TwoLinks) else []
        devices = [uplink.device for uplink in uplinks] or ["wan"]
        wire_before = sum(network.near.sent(device)[1] for device in devices)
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
        added = (
            sum(network.near.sent(device)[1] for device in devices) - wire_before - sent_bytes
        ) / sent
        metered = uplinks[1].bytes() / (2 * sent_bytes) if uplinks else 0
        counters = far.peer()["counters"] if protected else {}
        repaired = counters.get("packets_delivered", 0) - counters.get("packets_arrived", 0)
        return CallResult(sent, sent - received, repaired, added, callee.recording(), metered)
