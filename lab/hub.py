"""A provider's hub, and sites behind NAT that each hold one call with it."""

import base64
import os
from pathlib import Path
from typing import Callable, Optional

from lab import BUILD, FECTUN, relay
from lab.daemon import Daemon
from lab.hosts import Host, wait_for
from lab.load import measure
from lab.network import FAR, Network

WARM_UP_SECONDS = 3  # the generator's
AS_THE_SERVICE = ("nice", "-n", "-10")


def absent_peer(number: int) -> str:
    """One that is dialled in vain, as `peer add` would write it."""
    address = f"10.{200 + number // 62500}.{number // 250 % 250}.{1 + number % 250}"
    return (
        f"  - name: absent{number}\n    public_key: {base64.b64encode(os.urandom(32)).decode()}\n"
        f"    endpoint: {address}:51900\n    networks: [{address}/32]\n"
    )


class Hub:
    """The far host is the hub. Every policy is as `init` and `peer add` write it."""

    def __init__(self, network: Network, sites: int) -> None:
        self.network = network
        self.daemon = Daemon(network.far)
        self.sites = [
            Daemon(network.attach(network.add_host(f"site{number}"), network.router, 10 + number))
            for number in range(sites)
        ]
        network.router.ip("route add blackhole 10.200.0.0/13")
        outside = ", ".join(f"10.{10 + each}.0.2 : 100.64.0.{1 + each}" for each in range(sites))
        if sites:
            network.router.nft(
                "table ip nat {\nchain out {\ntype nat hook postrouting priority 100\n"
                f"snat to ip saddr map {{ {outside} }}\n}}\n}}"
            )
        self._text = ""
        self._callee = network.far, FAR[4]

    def set_up(self, program: Path = FECTUN, service: Optional[Host] = None) -> None:
        """With `service`, the hub is a relay, and the calls end there."""
        self._callee = (service, relay.SERVICE[4]) if service else (self.network.far, FAR[4])
        for each in (self.daemon, *self.sites):
            each.program = program
            each.config.unlink(missing_ok=True)
        line = self.daemon.init(
            "--endpoint", FAR[4], "--networks", FAR[4], *["--relay"] * bool(service)
        )
        line += ["--relay-to", relay.PROVIDER] * bool(service)
        for site in self.sites:
            self.daemon.command(*site.init("--networks", "endpoint")).check_returncode()
            site.command(*line).check_returncode()
        self._text = self.daemon.config.read_text().replace("# metrics:", "metrics:")
        self.add_to_policy("")

    def add_to_policy(self, peers: str, rules: str = "") -> None:
        """In place of what was added before."""
        text = self._text.replace("peers: []", "peers:") if peers else self._text
        draft = self.daemon.config.with_suffix(".new")
        draft.write_text(
            text.replace("\npeers:\n", "\npeers:\n" + peers).replace(
                "\nprotect:\n", "\nprotect:\n" + rules
            )
        )
        draft.replace(self.daemon.config)

    def add_blocklist(self, prefixes: int) -> None:
        """In another program's table, which every arriving packet passes."""
        listed = ", ".join(
            f"{20 + each // 32768}.{each // 128 % 256}.{each % 128 * 2}.0/24"
            for each in range(prefixes)
        )
        self.network.far.nft(
            "table inet blocklist {\nset countries {\ntype ipv4_addr; flags interval\n"
            f"elements = {{ {listed} }}\n}}\n"
            "chain in {\ntype filter hook input priority 0\nip saddr @countries drop\n}\n}"
        )

    def start(self) -> None:
        self.daemon.start(AS_THE_SERVICE)
        for site in self.sites:
            site.start()
        wait_for(lambda: self._peers_up() == len(self.sites), "the sites to be up", 30)

    def _peers_up(self) -> int:
        return [peer["state"] for peer in self.daemon.status()["peers"]].count("up")

    def stop(self) -> None:
        for each in (*self.sites, self.daemon):
            each.stop()

    def hold_calls(
        self, calls: int, seconds: int, meanwhile: Callable[[], None] = lambda: None
    ) -> dict[str, float]:
        """With the first sites. The CPU and the memory are the hub's alone.

        `tunnelled` is the share of all their packets that it carried.
        """
        assert self.daemon.process
        generator = self.network.router.spawn(
            *AS_THE_SERVICE,
            BUILD / "fectun-hub-load",
            seconds,
            self._callee[1],
            self._callee[0].namespace,
            *(site.host.namespace for site in self.sites[:calls]),
        )
        figures = measure(self.network, generator, [self.daemon.process.pid], meanwhile)
        carried = sum(
            peer["counters"]["packets_sent"] + peer["counters"]["packets_delivered"]
            for peer in self.daemon.status()["peers"]
        )
        return {**figures, "tunnelled": carried / (calls * 100 * (seconds + WARM_UP_SECONDS))}
