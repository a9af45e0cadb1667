"""A host with several uplinks, each through a modem of its own, and the ways in which they fail.

    near ---wan--- modem1 --- router --- far
        `--wan2--- modem3 ---'
"""

from pathlib import Path
from typing import Optional

from lab.hosts import Host
from lab.network import Network

FAULTS = ("silence", "no carrier", "deleted")


def silence(host: Host, device: str) -> None:
    """Drops all at that device, ARP too. `delete table netdev silence` ends it."""
    chains = (
        f'chain {hook}_ {{ type filter hook {hook} device "{device}" priority 0; policy drop; }}\n'
        for hook in ("ingress", "egress")
    )
    host.nft(f"table netdev silence {{\n{''.join(chains)}}}")


def masquerade(host: Host, device: str, flags: str = "") -> None:
    host.nft(
        f"table inet nat_{device} {{ chain out {{ type nat hook postrouting priority 100; "
        f'oifname "{device}" masquerade {flags}; }}; }}'
    )


class Uplink:
    """The host has 10.SUBNET.0.2 and fd00:SUBNET::2 on it. A higher subnet is a worse route."""

    def __init__(
        self,
        network: Network,
        host: Host,
        device: str,
        subnet: int,
        delay_ms: Optional[float] = None,
        nat: bool = True,
        families: tuple[int, ...] = (4, 6),
    ) -> None:
        self.host = host
        self.device = device
        self.subnet = subnet
        self.families = families
        self.address = {4: f"10.{subnet}.0.2", 6: f"fd00:{subnet}::2"}
        self.modem = network.add_host(f"modem{subnet}")
        self.modem.forward()
        self.line = network.join(self.modem, network.router, 100 + subnet, delay_ms)
        if nat:
            masquerade(self.modem, "wan")
        else:
            network.router.ip(
                f"route add 10.{subnet}.0.0/24 via 10.{100 + subnet}.0.2",
                f"route add fd00:{subnet}::/64 via fd00:{100 + subnet}::2",
            )
        self.plug()

    def plug(self) -> None:
        self.modem.ip(f"link add lan type veth peer name {self.device} netns {self.host.pid}")
        self._raise_lan()
        commands = [f"link set {self.device} up"]
        for family in self.families:
            own = self.address[family]
            commands += [
                f"address add {own}/{24 if family == 4 else 64} dev {self.device}"
                + " nodad" * (family == 6),
                f"route add {'0.0.0.0/0' if family == 4 else '::/0'} via {own[:-1]}1 "
                f"dev {self.device} metric {2000 + self.subnet}",
            ]
        self.host.ip(*commands)

    def renumber(self, deleted: bool) -> None:
        """Gives the host the next IPv4 address, on the same device or on a new one."""
        old = self.address[4]
        self.address[4] = new = f"10.{self.subnet}.0.{int(old.split('.')[3]) + 1}"
        if deleted:
            self.plug()
            return
        self.host.ip(
            f"address del {old}/24 dev {self.device}",
            f"address add {new}/24 dev {self.device}",
            f"route add default via 10.{self.subnet}.0.1 metric {2000 + self.subnet}",
        )

    def _raise_lan(self) -> None:
        self.modem.ip(
            f"address replace 10.{self.subnet}.0.1/24 dev lan",
            f"address replace fd00:{self.subnet}::1/64 dev lan nodad",
            "link set lan up",
        )

    def fail(self, fault: str) -> None:
        if fault == "silence":
            silence(self.modem, "lan")
        else:
            self.modem.ip("link set lan down" if fault == "no carrier" else "link delete lan")

    def mend(self, fault: str) -> None:
        if fault == "silence":
            self.modem.nft("delete table netdev silence")
        elif fault == "no carrier":
            self._raise_lan()
        else:
            self.plug()

    def bytes(self) -> int:
        """Both ways, from the IP header on."""
        return self.host.sent(self.device)[1] + self.modem.sent("lan")[1]


class TwoLinks(Network):
    def __init__(
        self,
        directory: Path,
        delays_ms: tuple[Optional[float], Optional[float]] = (None, None),
        nat: bool = True,
        rp_filter: int = 2,
        families: tuple[tuple[int, ...], tuple[int, ...]] = ((4, 6), (4, 6)),
    ) -> None:
        super().__init__(directory, rp_filter=rp_filter)
        self.uplinks = [
            Uplink(self, self.near, device, subnet, delay, nat, has)
            for device, subnet, delay, has in zip(("wan", "wan2"), (1, 3), delays_ms, families)
        ]
        self._link = self.uplinks[0].line

    def _connect_near(self, delay_ms: Optional[float]) -> None:
        """Its uplinks do."""

    def add_masqueraded_phone(self, flags: str = "") -> Host:
        """Makes `near` its router."""
        self.near.forward()
        for uplink in self.uplinks:
            masquerade(self.near, uplink.device, flags)
        return self.attach(self.add_host("phone"), self.near, 9)

    def listed(self, metered: bool = False) -> list[dict[str, object]]:
        """For near's policy."""
        return [{"device": "wan"}, {"device": "wan2", "metered": metered}]
