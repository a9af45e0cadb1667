"""A relay, and services that run no fectun, on the lab's network.

site --- router --- far, the relay (203.0.113.2)
              `---- service (198.18.0.2)
"""

from typing import Sequence

from lab import daemon
from lab.daemon import Daemon
from lab.hosts import Host, wait_for
from lab.network import Network

# A relay sends only to public addresses, and these ranges count as such.
RELAY = {4: "203.0.113.2", 6: "2001:db8:b::2"}
SERVICE = {4: "198.18.0.2", 6: "2001:db8:c::2"}
PROVIDER = "198.18.0.0/24"
# A daemon knows a first packet from the rest a second after it has hooked its devices.
WARM_UP_SECONDS = 1.6


def make_public(network: Network, host: Host, addresses: dict[int, str]) -> Host:
    """In place of the addresses that it has on the router. Each must end in 2."""
    host.ip("address flush dev wan scope global")
    for family, address in addresses.items():
        suffix, gateway = "/24" if family == 4 else "/64 nodad", address[:-1] + "1"
        network.router.ip(f"address add {gateway}{suffix} dev {host.name}")
        host.ip(f"address add {address}{suffix} dev wan", f"route replace default via {gateway}")
    return host


def add_public_host(network: Network, name: str, subnet: int, addresses: dict[int, str]) -> Host:
    return make_public(
        network, network.attach(network.add_host(name), network.router, subnet), addresses
    )


def add_service(network: Network) -> Host:
    """It also gives the far host the relay's addresses."""
    make_public(network, network.far, RELAY)
    return add_public_host(network, "service", 7, SERVICE)


def introduce(
    relay: Daemon, *sites: Daemon, init: Sequence[str] = (), add: Sequence[str] = ()
) -> None:
    """The README's commands. `init` is for the relay's, and `add` for each site's `peer add`."""
    offer = relay.init("--relay", *init)
    for site in sites:
        line = site.init("--networks", "endpoint")
        relay.command(*line).check_returncode()
        site.command(*offer, *add).check_returncode()


def start(relay: Daemon, *sites: Daemon) -> None:
    daemon.start(*sites, relay)
    for site in sites:
        wait_until_ready(site)


def wait_until_ready(site: Daemon) -> None:
    def is_ready() -> bool:
        status = site.status()
        offers = all(peer["offers_relay"] for peer in status["peers"] if peer["is_relay"])
        return offers and status["uptime_s"] > WARM_UP_SECONDS

    wait_for(is_ready, f"{site.host.name} to have a relay")


def connect(network: Network, host: Host, policy: str = "") -> tuple[Daemon, Daemon]:
    """Has the far host relay that host's meetings, and its UDP to the provider. `policy` is the site's."""
    site, relay = Daemon(host), Daemon(network.far)
    introduce(relay, site, add=["--relay-to", PROVIDER])
    site.extend_policy(policy)
    start(relay, site)
    return site, relay
