"""Untidy sites at both ends of the lab's network, drawn from a seed.

    container --- host --- inner router --- near or far --- router
"""

import random
from dataclasses import dataclass, replace
from typing import Optional

from lab.hosts import Host
from lab.links import Uplink, masquerade, silence
from lab.network import FAR, NEAR, Network
from lab.shaping import shape_downloads

MEDIA_PORT = 10000
FORWARDED_PORT = 12000
CLOSED_PORT = 10002
BULK_PORT = 10004
FOREIGN_MARK = 0x1E340F00
CALLER_NATS = ("none", "keeps ports", "random ports", "1:1", "two deep")
CALLEE_NATS = ("none", "1:1", "forwards to another port", "two deep")


@dataclass(frozen=True)
class Ingredients:
    nat: str = "none"
    on_router: bool = False  # the daemon
    container: bool = False  # the application is in one, with its port published
    bridge: bool = False  # the daemon's uplink is one
    firewall: bool = False
    marks: bool = False
    second_link: bool = False  # the daemon's host has one, through a modem with NAT
    sqm: bool = False  # its downloads are shaped
    user_namespace: bool = False  # it is in one, unless it is the lab's own `near` or `far`

    @staticmethod
    def draw(dice: random.Random, nats: tuple[str, ...]) -> "Ingredients":
        drawn = Ingredients(dice.choice(nats), *(dice.random() < 0.4 for _ in range(5)))
        # Behind an ifb, a bridge's firewall drops calls even without fectun.
        sqm = dice.random() < 0.3 and not (drawn.bridge and drawn.firewall)
        return replace(drawn, sqm=sqm, user_namespace=dice.random() < 0.3)


def address_of(subnet: int, family: int) -> str:
    return f"10.{subnet}.0.2" if family == 4 else f"fd00:{subnet}::2"


def translate(host: Host, out: str, into: str = "") -> None:
    host.nft(
        f"""table inet nat {{
          chain into {{ type nat hook prerouting priority -100; {into}
          }}
          chain out {{ type nat hook postrouting priority 100; oifname "wan" {out}; }}
        }}"""
    )


def put_uplink_in_bridge(host: Host, subnet: int) -> None:
    host.ip(
        "link set wan down",
        "link set wan name port",
        "address flush dev port",
        "link add wan type bridge",
        "link set port master wan up",
        "link set wan up",
        f"address add 10.{subnet}.0.2/24 dev wan",
        f"address add fd00:{subnet}::2/64 dev wan nodad",
        f"route add default via 10.{subnet}.0.1",
        f"route add ::/0 via fd00:{subnet}::1",
    )


class Site:
    """One end. Others reach its application at `address` and `port`, and its daemon at `endpoint`."""

    def __init__(self, network: Network, edge: Host, family: int, made_of: Ingredients) -> None:
        self._network = network
        self._family = family
        self._subnets = {edge: 1 if edge is network.near else 2}
        self.endpoint = self.address = (NEAR if edge is network.near else FAR)[family]
        self.port = FORWARDED_PORT if made_of.nat == "forwards to another port" else MEDIA_PORT
        self.routed_network: Optional[str] = None
        self.routers: list[Host] = []

        host = edge
        depth = {"none": int(made_of.on_router), "two deep": 2}.get(made_of.nat, 1)
        for level in range(depth):
            self.routers.append(host)
            is_daemons = level == depth - 1 - made_of.on_router
            host = self._add_behind(host, is_daemons and made_of.user_namespace)
            has_daemon = made_of.on_router and level == depth - 1
            self._set_up_router(self.routers[-1], host, made_of.nat, has_daemon)
        self.daemon_host = self.routers[-1] if made_of.on_router else host
        self._gateway = ([network.router] + self.routers)[-1 - made_of.on_router]
        self._links = '{ "wan", "wan2" }' if made_of.second_link else '"wan"'
        self.application = self._add_container(host) if made_of.container else host

        if made_of.bridge:
            put_uplink_in_bridge(self.daemon_host, self._subnets[self.daemon_host])
        if made_of.second_link:
            self.daemon_host.sysctl("net/ipv4/conf/all/rp_filter", 2)
            Uplink(network, self.daemon_host, "wan2", 3 if edge is network.near else 4)
            masquerade(self.daemon_host, "wan2")
        if made_of.firewall:
            self._add_firewall(strict=not made_of.second_link)
        if made_of.marks:
            for hook in ("output", "forward"):
                # A mark that a route chain sets has the packet routed again.
                kind = "route" if hook == "output" else "filter"
                self.daemon_host.nft(
                    f"table inet marks_{hook} {{ chain main {{ type {kind} hook {hook} priority 0; "
                    f"meta l4proto udp meta mark set {FOREIGN_MARK}; }}; }}"
                )
        if made_of.sqm:
            shape_downloads(self.daemon_host, "port" if made_of.bridge else "wan")

    def _add_behind(self, gateway: Host, in_user_namespace: bool) -> Host:
        gateway.forward()
        subnet = 10 * self._subnets[gateway] + 1
        host = self._network.add_host(f"lan{subnet}", in_user_namespace)
        self._network.attach(host, gateway, subnet)
        self._subnets[host] = subnet
        return host

    def _forward(self, ports: str, address: str, port: int = 0) -> str:
        header, target = ("ip", address) if self._family == 4 else ("ip6", f"[{address}]")
        return f'iifname "wan" udp dport {ports} dnat {header} to {target}{f":{port}" if port else ""}\n'

    def _set_up_router(self, router: Host, inner: Host, nat: str, has_daemon: bool) -> None:
        address = address_of(self._subnets[inner], self._family)
        if nat == "none":
            self.address = self.routed_network = address
            self._network.router.ip(f"route add {address} via {self.endpoint}")
            return
        into = ""
        if nat == "1:1":
            into = self._forward("!= 51900" if has_daemon else "1-65535", address)
        elif self.endpoint in FAR.values():
            into = self._forward(str(self.port), address, MEDIA_PORT) + self._forward(
                str(CLOSED_PORT), address
            )
            into += "" if has_daemon else self._forward("51900", address)
        translate(
            router, "masquerade fully-random" if nat == "random ports" else "masquerade", into
        )

    def _add_container(self, host: Host) -> Host:
        """As Docker does it: on a bridge of its own, behind the host's NAT."""
        host.forward()
        subnet = 240 + len(self._subnets) + 5 * (self.endpoint in FAR.values())
        container = self._network.add_host(f"container{subnet}")
        host.ip(
            "link add docker0 up type bridge",
            f"link add veth0 up master docker0 type veth peer name wan netns {container.pid}",
            f"address add 10.{subnet}.0.1/24 dev docker0",
            f"address add fd00:{subnet}::1/64 dev docker0 nodad",
        )
        container.ip(
            "link set wan up",
            f"address add 10.{subnet}.0.2/24 dev wan",
            f"address add fd00:{subnet}::2/64 dev wan nodad",
            f"route add default via 10.{subnet}.0.1",
            f"route add ::/0 via fd00:{subnet}::1",
        )
        translate(
            host, "masquerade", self._forward("10000-10100", address_of(subnet, self._family))
        )
        return container

    def _add_firewall(self, strict: bool) -> None:
        """It cares by which device a packet came, and leaves CLOSED_PORT closed."""
        common = "policy drop\nct state established,related accept\nmeta l4proto ipv6-icmp accept\n"
        media = f"iifname {self._links} udp dport {MEDIA_PORT} accept\n"
        self.daemon_host.filter(
            "wall_in", "input", common + media + f"iifname {self._links} udp dport 51900 accept"
        )
        self.daemon_host.filter(
            "wall_through", "forward", common + media + f"oifname {self._links} accept"
        )
        self.daemon_host.filter(
            "strict",
            "prerouting",
            f"meta l4proto udp fib saddr {'. iif' * strict} oif missing drop",
        )

    def fail_first_link(self, fault: str) -> None:
        port = self.daemon_host.name
        if fault == "silence":
            silence(self._gateway, port)
        elif fault == "no carrier":
            self._gateway.ip(f"link set {port} down")
        else:
            self.daemon_host.ip("link delete wan")

    def shorten_nat_memory(self, seconds: int) -> None:
        for router in self.routers if not self.routed_network else []:
            for name in ("udp_timeout", "udp_timeout_stream"):
                router.sysctl(f"net/netfilter/nf_conntrack_{name}", seconds)

    def init_flags(self) -> list[str]:
        """What the manual tells the owner of a site that is called to pass."""
        flags = ["--endpoint", self.endpoint if self._family == 4 else f"[{self.endpoint}]"]
        return flags + (["--networks", self.routed_network] if self.routed_network else [])
