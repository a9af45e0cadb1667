"""A PPPoE session in the kernel, with no pppd: both ends are simply told its number."""

import ctypes
import fcntl
import json
import os
import socket
import struct

from lab.hosts import Host

AF_PPPOX = 24
SESSION = 7
PPPIOCGCHAN, PPPIOCNEWUNIT = 0x80047437, 0xC004743E
PPPIOCATTCHAN, PPPIOCCONNECT = 0x40047438, 0x4004743A


def hardware_address(host: Host, device: str) -> bytes:
    listing = json.loads(host.run("ip", "-j", "link", "show", device).stdout)
    return bytes.fromhex(listing[0]["address"].replace(":", ""))


def open_session(host: Host, device: str, other_end: bytes) -> list[int]:
    """Makes ppp0 over the device. It lasts until the descriptors that this returns are closed."""
    with host.entered():
        session = socket.socket(AF_PPPOX, socket.SOCK_STREAM, 0).detach()
        address = struct.pack("=HIH6s16s", AF_PPPOX, 0, SESSION, other_end, device.encode())
        if ctypes.CDLL(None, use_errno=True).connect(session, address, len(address)) != 0:
            raise OSError(ctypes.get_errno(), "cannot open a PPPoE session")
        channel, unit = (os.open("/dev/ppp", os.O_RDWR) for _ in range(2))
        fcntl.ioctl(channel, PPPIOCATTCHAN, fcntl.ioctl(session, PPPIOCGCHAN, bytes(4)))
        fcntl.ioctl(channel, PPPIOCCONNECT, fcntl.ioctl(unit, PPPIOCNEWUNIT, bytes(4)))
    host.ip("link set ppp0 mtu 1492")
    return [session, channel, unit]
