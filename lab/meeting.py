"""Calls that begin with STUN, as a meeting's do, between plain sockets."""

import contextlib
import ipaddress
import os
import select
import socket
import socketserver
import struct
import threading
import time
from typing import Any, Callable, Iterator, Optional

from lab.hosts import Host
from lab.stream import Datagram, Packet, listen, receive

BINDING_REQUEST, BINDING_RESPONSE = 0x0001, 0x0101
COOKIE = 0x2112A442
XOR_MAPPED_ADDRESS = 0x0020
CHECK_EVERY = 25  # packets
End = tuple[str, int]


def stun(kind: int = BINDING_REQUEST) -> bytes:
    return struct.pack("!HHI", kind, 0, COOKIE) + os.urandom(12)


@contextlib.contextmanager
def stun_server(host: Host, address: str) -> Iterator[None]:
    """It tells IPv4 clients their addresses."""

    class Mirror(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            request, udp = self.request
            source, port = self.client_address
            mapped = port ^ COOKIE >> 16, int(ipaddress.IPv4Address(source)) ^ COOKIE
            attribute = struct.pack("!HHHHI", XOR_MAPPED_ADDRESS, 8, 1, *mapped)
            head = struct.pack("!HH", BINDING_RESPONSE, len(attribute))
            udp.sendto(head + request[4:20] + attribute, self.client_address)

    with host.entered():
        server = socketserver.UDPServer((address, 3478), Mirror)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with server:
        yield
        server.shutdown()


def exchange(
    client: socket.socket, server: socket.socket, to: End, payload: bytes = b""
) -> tuple[Datagram, Datagram]:
    """One packet, by default a STUN request, and the same sent back. Returns both as they arrived."""
    client.sendto(payload or stun(), to)
    request = receive(server)
    server.sendto(request.payload, request.source)
    return request, receive(client)


class Meeting:
    """Speech both ways, from a thread, between `with` and its end.

    The server answers the source of the last check, and hears no other. Without `ice`, there are no
    checks, and it answers the last source of speech.
    """

    def __init__(
        self,
        phone: Host,
        server: Host,
        address: str,
        port: int = 3478,
        ice: bool = True,
        source_port: int = 50000,
        size: Callable[[int], int] = lambda _: 172,
        start: float = 0,
    ) -> None:
        """`start` is by time.monotonic()."""
        self.said: list[Packet] = []
        self.answers: list[Packet] = []
        self.sources: list[End] = []  # of the speech that reached the server, in turn
        self.faulty = 0  # doubled or corrupt, or from another source than the server
        self._phone, self._server = listen(phone, address, source_port), listen(
            server, address, port
        )
        self._to = (address, port)
        self._ice = ice
        self._size = size
        self._start = start
        self._latched: Optional[End] = None
        self._resumes = 0.0
        self._is_over = False
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> "Meeting":
        self._thread.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._is_over = True
        self._thread.join()
        self._phone.close()
        self._server.close()

    @property
    def addresses(self) -> list[str]:
        return [address for address, _ in self.sources]

    def lost(self, since: float = 0) -> int:
        """In the direction that has lost more."""
        return max(
            sum(each.received is None and each.sent >= since for each in packets)
            for packets in (self.said, self.answers)
        )

    def pause(self, seconds: float) -> None:
        """Neither side sends anything."""
        self._resumes = time.monotonic() + seconds
        time.sleep(seconds)

    def _run(self) -> None:
        due = self._start or time.monotonic()
        while not self._is_over:
            due = max(due, self._resumes)
            self._listen_until(due)
            if self._ice and (not self._latched or len(self.said) % CHECK_EVERY == 0):
                self._send(self._phone, stun(), self._to)
            if self._latched or not self._ice:
                self._speak(self._phone, self.said, self._to)
            if self._latched:
                self._speak(self._server, self.answers, self._latched)
            due += 0.02
        self._listen_until(time.monotonic() + 0.3)

    def _speak(self, udp: socket.socket, packets: list[Packet], to: End) -> None:
        number = len(packets)
        payload = struct.pack("!BxxxI", 0x80, number) + os.urandom(self._size(number) - 8)
        packets.append(Packet(time.time(), payload))
        self._send(udp, payload, to)

    @staticmethod
    def _send(udp: socket.socket, payload: bytes, to: End) -> None:
        try:
            udp.sendto(payload, to)
        except OSError:
            pass  # no route: the packet counts as lost

    def _listen_until(self, deadline: float) -> None:
        while (left := deadline - time.monotonic()) > 0:
            for udp in select.select([self._phone, self._server], [], [], left)[0]:
                datagram = receive(udp)
                if udp is self._server:
                    self._serve(datagram)
                elif datagram.payload[0] == 0x80:
                    self.faulty += datagram.source != self._to
                    self._record(self.answers, datagram)

    def _serve(self, datagram: Datagram) -> None:
        source = datagram.source
        if datagram.payload[:2] == stun()[:2]:
            self._latched = source
            self._send(self._server, stun(BINDING_RESPONSE), source)
        if datagram.payload[0] != 0x80:
            return
        if source not in self.sources[-1:]:
            self.sources.append(source)
        if not self._ice:
            self._latched = source
        if source == self._latched:
            self._record(self.said, datagram)

    def _record(self, packets: list[Packet], datagram: Datagram) -> None:
        packet = packets[int.from_bytes(datagram.payload[4:8], "big")]
        self.faulty += packet.received is not None or packet.payload != datagram.payload
        packet.received = datagram
