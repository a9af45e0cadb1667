"""A voice-like UDP stream between lab hosts, with a record of each packet's fate."""

import random
import select
import socket
import struct
import threading
import time
from dataclasses import dataclass
from typing import Any, Callable, Optional

from lab.hosts import Host, wait_for
from lab.network import DIRECT_TTL

SO_TIMESTAMPNS = 35
SO_RCVBUFFORCE = 33
IP_RECVTTL = 12
RTP_HEADER_SIZE = 12
STUN_INDICATION = bytes.fromhex("001100002112a442")


def rtp_header(number: int) -> bytes:
    return struct.pack("!HHI4s", 0x8000, number & 0xFFFF, number, b"SSRC")


@dataclass
class Datagram:
    payload: bytes
    source: tuple[str, int]
    tos: int
    ttl: int
    arrived: float  # by time.time()


def listen(host: Host, address: str, port: int, bound: str = "") -> socket.socket:
    """A socket for receive(), on `bound` or else on all of the host's addresses of that family."""
    udp = host.socket(address)
    udp.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    udp.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
    if udp.family == socket.AF_INET:
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        udp.setsockopt(socket.IPPROTO_IP, IP_RECVTTL, 1)
    else:
        for option in (socket.IPV6_V6ONLY, socket.IPV6_RECVTCLASS, socket.IPV6_RECVHOPLIMIT):
            udp.setsockopt(socket.IPPROTO_IPV6, option, 1)
    udp.bind((bound, port))
    udp.settimeout(5)
    return udp


def receive(udp: socket.socket) -> Datagram:
    payload, ancillary, _, source = udp.recvmsg(65536, 256)
    fields = {kind: data for _, kind, data in ancillary}
    seconds, nanoseconds = struct.unpack("qq", fields[SO_TIMESTAMPNS])
    tos, ttl = (
        (socket.IP_TOS, socket.IP_TTL)
        if udp.family == socket.AF_INET
        else (socket.IPV6_TCLASS, socket.IPV6_HOPLIMIT)
    )
    return Datagram(
        payload, source[:2], fields[tos][0], fields[ttl][0], seconds + nanoseconds / 1e9
    )


@dataclass
class Packet:
    sent: float  # by time.time()
    payload: bytes
    received: Optional[Datagram] = None
    echo: Optional[Datagram] = None

    @property
    def echoed(self) -> bool:
        return self.echo is not None

    @property
    def tunnelled(self) -> bool:
        """It takes Network.mark_direct_path() to tell."""
        return self.received is not None and self.received.ttl > DIRECT_TTL


class Stream:
    """Sends a packet every `interval` from a thread, between `with` and its end."""

    def __init__(
        self,
        sender: Host,
        receiver: Host,
        address: str,
        port: int = 10000,
        size: Callable[[int], int] = lambda _: 172,
        echo: bool = False,
        source_port: int = 0,
        start: float = 0,
        count: int = 1 << 30,
        hearing_port: int = 0,
        bound: str = "",
        interval: float = 0.02,
        rtp: bool = True,
    ) -> None:
        """`start` is by time.monotonic(). With `echo`, each packet is sent back to its source.

        `hearing_port` is for a receiver whose NAT forwards `port` to another.
        """
        self.packets: list[Packet] = []
        self.faulty = 0  # doubled or corrupt
        self.probes = 0  # that no daemon caught
        self._sending = listen(sender, address, source_port or port + 1000, bound)
        self._receiving = listen(receiver, address, hearing_port or port)
        self._destination = (address, port)
        self._size = size
        self._echo = echo
        self._start = start
        self._count = count
        self._interval = interval
        self._rtp = rtp
        self._resumes = 0.0
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> "Stream":
        self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._count = 0
        self.finish()

    def finish(self) -> "Stream":
        """Waits until `count` packets have been sent, and have had time to arrive."""
        self._thread.join()
        self._sending.close()
        self._receiving.close()
        return self

    def since(self, moment: float) -> list[Packet]:
        return [packet for packet in self.packets if packet.sent >= moment]

    def lost(self, since: float = 0) -> list[Packet]:
        return [packet for packet in self.since(since) if packet.received is None]

    def last_loss_after(self, moment: float) -> float:
        """How long after `moment` the last lost packet was sent; 0 if there is none."""
        return max([0.0] + [packet.sent - moment for packet in self.lost(moment)])

    def last_unprotected_after(self, moment: float) -> float:
        return max(
            [0.0] + [each.sent - moment for each in self.since(moment) if not each.tunnelled]
        )

    def pause(self, seconds: float) -> None:
        self._resumes = time.monotonic() + seconds
        time.sleep(seconds)

    def wait_until_tunnelled(self, seconds: float = 10) -> float:
        """Until the latest packets, and any echoes, have come by the tunnel. Returns the time by then."""
        since = time.time()

        def tunnelled(packet: Packet) -> bool:
            return packet.tunnelled and (
                not self._echo or (packet.echo is not None and packet.echo.ttl > DIRECT_TTL)
            )

        wait_for(
            lambda: sum(map(tunnelled, self.since(since))) >= 10,
            "the call to be protected",
            seconds,
        )
        return time.time()

    def _run(self) -> None:
        due = self._start or time.monotonic()
        while len(self.packets) < self._count:
            due = max(due, self._resumes)
            self._listen_until(due)
            number = len(self.packets)
            size = self._size(number)
            is_rtp = self._rtp and size >= RTP_HEADER_SIZE
            head = rtp_header(number) if is_rtp else struct.pack("!I", number)
            payload = head + random.Random(number).randbytes(size - len(head))
            self.packets.append(Packet(time.time(), payload))
            try:
                self._sending.sendto(payload, self._destination)
            except OSError:
                pass  # no route, or a firewall: the packet counts as lost
            due += self._interval
        self._listen_until(time.monotonic() + 0.5)

    def _listen_until(self, deadline: float) -> None:
        while (left := deadline - time.monotonic()) > 0:
            for udp in select.select([self._sending, self._receiving], [], [], left)[0]:
                self._record(udp, receive(udp))

    def _record(self, udp: socket.socket, datagram: Datagram) -> None:
        if datagram.payload.startswith(STUN_INDICATION):
            self.probes += 1
            return
        start = 4 if self._rtp and len(datagram.payload) >= RTP_HEADER_SIZE else 0
        number = int.from_bytes(datagram.payload[start:][:4], "big")
        packet = self.packets[number] if number < len(self.packets) else None
        is_echo = udp is self._sending
        if (
            packet is None
            or packet.payload != datagram.payload
            or (packet.echoed if is_echo else packet.received)
        ):
            self.faulty += 1
        elif is_echo:
            packet.echo = datagram
        else:
            packet.received = datagram
            if self._echo:
                udp.sendto(datagram.payload, datagram.source)
