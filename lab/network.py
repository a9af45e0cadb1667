"""The usual layout: two hosts with a router between them, and what can be added to it.

    near (10.1.0.2, fd00:1::2) --- router --- far (10.2.0.2, fd00:2::2)
"""

import time
from pathlib import Path
from typing import Callable, Optional, Self

from lab import BUILD
from lab.hosts import Host

NEAR = {4: "10.1.0.2", 6: "fd00:1::2"}
FAR = {4: "10.2.0.2", 6: "fd00:2::2"}
RTP_PORTS = "10000-20000"
DIRECT_TTL = 40
PROBE = "@th,96,32 == 0x2112a442"  # STUN's magic cookie
NOT_A_PROBE = PROBE.replace("==", "!=")


class LossyLink:
    """Joins a host, at its device `wan`, to a gateway, with a delay."""

    def __init__(self, host: Host, gateway: Host, delay_ms: float) -> None:
        self._directory = host.directory
        self._process = gateway.spawn(
            BUILD / "fectun-lossy-link", host.namespace, gateway.namespace, "wan", delay_ms
        )
        assert self._process.stdout
        if (line := self._process.stdout.readline()) != "ready\n":
            raise RuntimeError(f"the lossy link did not start: {line}")
        gateway.ip(f"link set wan name {host.name}")

    def play(self, slots: bytes | str, start: float) -> None:
        """A byte for each 10 ms slot, or the text of a link file, from `start` by time.monotonic()."""
        path = (
            self._directory / f"{time.monotonic_ns()}.{'txt' if isinstance(slots, str) else 'bin'}"
        )
        path.write_bytes(slots.encode() if isinstance(slots, str) else slots)
        on_boot_clock = start + time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()
        print(round(on_boot_clock * 1e6), path, file=self._process.stdin, flush=True)


class Network:
    def __init__(
        self, directory: Path, delay_ms: Optional[float] = None, rp_filter: int = 0
    ) -> None:
        """With `delay_ms`, the near host's link has that delay, and can play a trace."""
        self.directory = directory
        self._rp_filter = rp_filter
        self._hosts: list[Host] = []
        self._link: Optional[LossyLink] = None
        self.router = self.add_host("router")
        self.router.forward()
        self.near = self.add_host("near")
        self.far = self.add_host("far")
        self._connect_near(delay_ms)
        self.attach(self.far, self.router, 2)

    def _connect_near(self, delay_ms: Optional[float]) -> None:
        self._link = self.join(self.near, self.router, 1, delay_ms)

    def join(
        self, host: Host, gateway: Host, subnet: int, delay_ms: Optional[float]
    ) -> Optional[LossyLink]:
        """As attach(), but with `delay_ms` by a lossy link."""
        if delay_ms is None:
            self.attach(host, gateway, subnet)
            return None
        link = LossyLink(host, gateway, delay_ms)
        self._address(host, gateway, subnet, "wan")
        return link

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for host in reversed(self._hosts):
            host.close()

    def add_host(self, name: str, in_user_namespace: bool = False) -> Host:
        host = Host(name, self.directory, in_user_namespace)
        self._hosts.append(host)
        host.sysctl("net/ipv4/conf/all/rp_filter", self._rp_filter)
        return host

    def attach(self, host: Host, gateway: Host, subnet: int) -> Host:
        """Makes the host 10.SUBNET.0.2 and fd00:SUBNET::2, behind the gateway's .1 and ::1."""
        gateway.ip(f"link add {host.name} type veth peer name wan netns {host.pid}")
        self._address(host, gateway, subnet, "wan")
        return host

    def add_phone(self, gateway: Host, subnet: int) -> Host:
        """A host on a network of its own behind `near` or `far`, which becomes a gateway."""
        gateway.forward()
        side = 1 if gateway is self.near else 2
        self.router.ip(
            f"route add 10.{subnet}.0.0/24 via 10.{side}.0.2",
            f"route add fd00:{subnet}::/64 via fd00:{side}::2",
        )
        return self.attach(self.add_host(f"phone{subnet}"), gateway, subnet)

    @staticmethod
    def _address(host: Host, gateway: Host, subnet: int, device: str) -> None:
        for side, name, last in ((gateway, host.name, 1), (host, device, 2)):
            side.ip(
                f"address add 10.{subnet}.0.{last}/24 dev {name}",
                f"address add fd00:{subnet}::{last}/64 dev {name} nodad",
                f"link set {name} up",
            )
        host.ip(f"route add default via 10.{subnet}.0.1", f"route add ::/0 via fd00:{subnet}::1")

    def block_direct_path(self, ports: str = RTP_PORTS) -> None:
        """So that a bypass cannot pass for protection. Only probes and the tunnel get through."""
        match = f"udp sport != 51900 udp dport {ports}"
        rules = f"{match} udp length == 28 {PROBE} accept\n{match} counter drop"
        self.router.filter("direct", "forward", rules)

    def filter_probes(self, source: Host) -> None:
        """As a firewall does that lets no STUN out of that site."""
        match = f'iifname "{source.name}" udp sport != 51900 udp dport != 51900'
        self.router.filter("no_stun", "forward", f"{match} {PROBE} drop")

    def overhear(self) -> Callable[[], int]:
        """Returns a count of the UDP packets and fragments, other than the tunnel's and probes."""
        rules = (
            "ip frag-off & 0x1fff != 0 counter accept",
            "frag frag-off != 0 counter accept",
            "udp sport 51900 accept",
            "udp dport 51900 accept",
            f"meta l4proto udp {NOT_A_PROBE} counter",
        )
        self.router.filter("overheard", "prerouting", "\n".join(rules), -450)
        return lambda: sum(each["packets"] for each in self.router.counters("overheard"))

    def mark_direct_path(self) -> None:
        """Gives DIRECT_TTL to all UDP but probes, so that a receiver can tell what came by the tunnel."""
        # It never raises one, or a packet in a routing loop would go round for ever.
        rules = (
            f"meta l4proto udp {NOT_A_PROBE} {field} > {DIRECT_TTL} {field} set {DIRECT_TTL}"
            for field in ("ip ttl", "ip6 hoplimit")
        )
        self.router.filter("marked", "forward", "\n".join(rules))

    def play(self, trace: bytes, lead: float = 0.1) -> float:
        """Plays a byte for each 10 ms slot, once. Returns its start, by time.monotonic()."""
        assert self._link
        start = time.monotonic() + lead
        self._link.play(trace, start)
        return start
