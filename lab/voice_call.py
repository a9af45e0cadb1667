"""One baresip call across the lossy link, with its RTP counted at both applications."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

from lab import daemon, relay
from lab.daemon import Daemon
from lab.hosts import Host
from lab.links import TwoLinks
from lab.meeting import stun_server
from lab.network import FAR, NOT_A_PROBE, RTP_PORTS, Network
from lab.relay import SERVICE
from lab.softphone import Softphone


@dataclass
class CallResult:
    sent: int
    lost: int
    repaired: int
    bytes_added: float  # for each packet, on the wire from the caller
    recording: Path
    metered_share: float  # the second link's bytes, over those of the call's packets both ways


def count_rtp(
    caller: Host, callee: Host, ports: str = RTP_PORTS
) -> Callable[[], tuple[int, int, int]]:
    """Returns a reader of the packets and bytes that the caller sent, and the packets that came."""
    for host, hook in ((caller, "output"), (callee, "input")):
        host.filter("rtp", hook, f"udp dport {ports} {NOT_A_PROBE} counter")

    def read() -> tuple[int, int, int]:
        sent = caller.counters("rtp")[0]
        return sent["packets"], sent["bytes"], callee.counters("rtp")[0]["packets"]

    return read


def protect(network: Network, relayed: bool) -> Daemon:
    """Returns the far host's daemon."""
    if relayed:
        near, far = Daemon(network.near), Daemon(network.far)
        relay.introduce(far, near)
        near.extend_policy("links: [{device: wan}, {device: wan2, metered: true}]\n")
        relay.start(far, near)
    else:
        near, far = daemon.pair(network)
        if isinstance(network, TwoLinks):
            near.policy["links"] = network.listed(metered=True)
        daemon.start(near, far)
    if isinstance(network, TwoLinks):
        daemon.wait_for_links(near, far)
    return far


def place_call(
    directory: Path,
    trace: bytes,
    protected: bool,
    codec: str = "PCMU",
    progress: Callable[[float], None] = lambda _: None,
    two_links: bool = False,
    relayed: bool = False,
) -> CallResult:
    """With `two_links`, the caller also has a metered link of 30 ms, which loses nothing.

    A `relayed` call has that too. It uses STUN, from behind NAT, to a third host that has no daemon.
    """
    with (
        TwoLinks(directory, (10, 30), nat=relayed)
        if two_links or relayed
        else Network(directory, delay_ms=10)
    ) as network:
        host, address = (
            (relay.add_service(network), SERVICE[4]) if relayed else (network.far, FAR[4])
        )
        far = protect(network, relayed) if protected else None
        read_counts = count_rtp(network.near, host)
        callee = Softphone(host, codec).start()
        caller = Softphone(network.near, codec, speaks=True, stun_server=address * relayed)
        uplinks = network.uplinks if isinstance(network, TwoLinks) else []
        devices = [uplink.device for uplink in uplinks] or ["wan"]
        wire_before = sum(network.near.sent(device)[1] for device in devices)
        with stun_server(host, address):
            caller.dial(address)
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
        counters = far.peer()["counters"] if far else {}
        repaired = counters.get("packets_delivered", 0) - counters.get("packets_arrived", 0)
        return CallResult(sent, sent - received, repaired, added, callee.recording(), metered)
