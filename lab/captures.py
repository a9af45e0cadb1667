"""Capture files of made-up calls. Run it with a folder, and it writes a small one of each kind there."""

import gzip
import socket
import struct
import sys
from pathlib import Path
from typing import Callable, Container, Iterable, Iterator

# A time in microseconds, and bytes.
Timed = tuple[int, bytes]
START = 1_700_000_000_000_000


def rtp(number: int, ssrc: int = 0xABCD, kind: int = 0, size: int = 160) -> bytes:
    header = struct.pack("!BBHII", 0x80, kind, number % 2**16, 160 * number % 2**32, ssrc)
    return header + bytes(size)


def ip(payload: bytes, port: int = 10000, family: int = 4, to_port: int = 20000) -> bytes:
    return _ip(17, struct.pack("!HHHH", port, to_port, 8 + len(payload), 0) + payload, family)


def _ip(protocol: int, body: bytes, family: int) -> bytes:
    if family == 4:
        addresses = socket.inet_aton("192.0.2.1") + socket.inet_aton("192.0.2.2")
        header = struct.pack("!BBHIBBH", 0x45, 0, 20 + len(body), 0, 64, protocol, 0)
        return header + addresses + body
    addresses = b"".join(socket.inet_pton(socket.AF_INET6, f"2001:db8::{end}") for end in (1, 2))
    options = bytes([protocol, 0, 1, 4, 0, 0, 0, 0])
    return struct.pack("!IHBB", 6 << 28, 8 + len(body), 60, 64) + addresses + options + body


def call(
    count: int, lost: Container[int] = (), port: int = 10000, family: int = 4, ssrc: int = 0xABCD
) -> Iterator[Timed]:
    """IP packets, 20 ms apart. Their sequence numbers wrap after 36."""
    for number in range(count):
        if number not in lost:
            yield START + 20000 * number, ip(rtp(65500 + number, ssrc), port, family)


def _type(packet: bytes) -> bytes:
    return b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd"


def _pppoe(packet: bytes) -> bytes:
    protocol = 0x21 if packet[0] >> 4 == 4 else 0x57
    return bytes(12) + struct.pack("!HBBHHH", 0x8864, 0x11, 0, 1, len(packet) + 2, protocol)


# Each link type's number, and what it puts before an IP packet.
LINKS: dict[str, tuple[int, Callable[[bytes], bytes]]] = {
    "ethernet": (1, lambda packet: bytes(12) + _type(packet)),
    "vlans": (1, lambda packet: bytes(12) + b"\x88\xa8\0\5\x81\0\0\7" + _type(packet)),
    "pppoe": (1, _pppoe),
    "cooked": (113, lambda packet: bytes(14) + _type(packet)),
    "cooked2": (276, lambda packet: _type(packet) + bytes(18)),
    "raw": (101, lambda packet: b""),
    "loopback": (0, lambda packet: b"\2\0\0\0"),
}


# For each way to mirror: its UDP port, or none for GRE; its headers; and the link that it carries.
MIRRORS: dict[str, tuple[int, str, str]] = {
    "tzsp": (37008, "01000001 01", "ethernet"),
    "tzsp-tags": (37008, "01010001 00 0a01c4 280400000101 01", "vlans"),
    "vxlan": (4789, "08000000 00002a00", "ethernet"),
    "vxlan-policy": (4789, "88000007 00002a00", "vlans"),
    "erspan1": (0, "000088be", "ethernet"),
    "erspan2": (0, "100088be 00000001 10050001 00000007", "vlans"),
    "erspan3": (0, "100022eb 00000001 20050001 00000009 00000010", "ethernet"),
    "erspan3-subheader": (0, "100022eb 00000001 20050001 00000009 00000011 0c000001 00000002", "pppoe"),
    "erspan3-ip": (0, "100022eb 00000001 20050001 00000009 00000810", "raw"),
    "gretap": (0, "a0006558 00000000 0000002a", "ethernet"),
}


def mirror(packets: Iterable[Timed], way: str, family: int = 4) -> Iterator[Timed]:
    port, headers, link = MIRRORS[way]
    for time, packet in packets:
        body = bytes.fromhex(headers) + LINKS[link][1](packet) + packet
        yield time, ip(body, 50000, family, port) if port else _ip(47, body, family)


def pcap(packets: Iterable[Timed], link: str = "ethernet", snap: int = 65535) -> Iterator[bytes]:
    number, header = LINKS[link]
    yield struct.pack("<IHHQII", 0xA1B2C3D4, 2, 4, 0, snap, number)
    for time, packet in packets:
        frame = header(packet) + packet
        sizes = min(len(frame), snap), len(frame)
        yield struct.pack("<IIII", *divmod(time, 10**6), *sizes) + frame[:snap]


def pcapng(packets: Iterable[Timed], links: Iterable[str], order: str = "<") -> Iterator[bytes]:
    """The packets take turns among the links, which have different snapshot lengths."""

    def block(kind: int, layout: str, *fields: int, data: bytes = b"") -> bytes:
        body = struct.pack(order + layout, *fields) + data + bytes(-len(data) % 4)
        length = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + length + body + length

    kinds = [LINKS[link] for link in links]
    yield block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1)
    for index, (number, _) in enumerate(kinds):
        yield block(1, "HHI", number, 0, 2000 + index)
    for turn, (time, packet) in enumerate(packets):
        index = turn % len(kinds)
        frame = kinds[index][1](packet) + packet
        yield block(6, "5I", index, *divmod(time, 2**32), len(frame), len(frame), data=frame)


def write(path: Path, parts: Iterable[bytes]) -> Path:
    with gzip.open(path, "wb", 1) if path.suffix == ".gz" else open(path, "wb") as file:
        file.writelines(parts)
    return path


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name in LINKS:
        for version in (4, 6):
            write(folder / f"{name}{version}", pcap(call(30, [7], family=version), name, 100))
    for name in MIRRORS:
        for version in (4, 6):
            write(folder / f"{name}-{version}", pcap(mirror(call(9, [4]), name, version), snap=160))
    write(folder / "mixed", pcapng(call(14, [7]), LINKS))
    write(folder / "zipped.gz", pcap(call(100, [7])))
