"""Two gateways under keepalived, as examples/keepalived.conf sets them up, with a PBX behind them.

    near --- router === gateway1, gateway2 (10.6.0.100) === (10.7.0.100) pbx (10.7.0.2)
"""

import os
import shutil
import signal
import subprocess
import time
from dataclasses import dataclass

from lab import ROOT, daemon
from lab.daemon import Daemon
from lab.hosts import Host, wait_for
from lab.network import NEAR, Network
from lab.stream import Stream

SHARED = "10.6.0.100"
PBX = "10.7.0.2"
OURS = {"203.0.113.10": SHARED, "192.168.10.1": "10.7.0.100", "eth0": "wan", "eth1": "lan"}
FAULTS = ("loses power", "stops keepalived")


@dataclass
class Recovery:
    """Seconds from the address moving; 0 if it was never otherwise."""

    heard: float
    protected: float
    doubled: int


class Gateways:
    def __init__(self, network: Network, advert_seconds: float = 1) -> None:
        self.network = network
        self.pbx = network.add_host("pbx")
        self._advert_seconds = advert_seconds
        for host, address in ((network.router, "10.6.0.1"), (self.pbx, PBX)):
            host.ip(
                "link add switch type bridge",
                f"address add {address}/24 dev switch",
                "link set switch up",
            )
        network.router.ip(f"route add 10.7.0.0/24 via {SHARED}")
        self.pbx.ip("route add default via 10.7.0.100")
        self.daemons = [Daemon(self._add_gateway(number)) for number in (1, 2)]
        self.site = Daemon(network.near)
        first, second = self.daemons
        daemon.introduce(
            self.site,
            first,
            ["--networks", "endpoint"],
            ["--endpoint", SHARED, "--networks", "10.7.0.0/24"],
        )
        shutil.copy(first.host.directory / "private.key", second.host.directory)
        second.policy = {}
        second.config.write_text(first.config.read_text().replace("gateway1", "gateway2"))
        self._keepalived: dict[str, subprocess.Popen[str]] = {}

    def _add_gateway(self, number: int) -> Host:
        host = self.network.add_host(f"gateway{number}")
        host.forward()
        for switch, device, subnet in ((self.network.router, "wan", 6), (self.pbx, "lan", 7)):
            switch.ip(
                f"link add {host.name} type veth peer name {device} netns {host.pid}",
                f"link set {host.name} master switch up",
            )
            host.ip(f"address add 10.{subnet}.0.1{number}/24 dev {device}", f"link set {device} up")
        host.ip("route add default via 10.6.0.1")
        return host

    def start(self) -> None:
        for each in (*self.daemons, self.site):
            each.start()
        self._start_keepalived(self.daemons[0].host)
        wait_for(lambda: self._holds_address(self.daemons[0]), "keepalived", 20)
        self._start_keepalived(self.daemons[1].host)
        self.site.wait_until_up()

    def _start_keepalived(self, host: Host) -> None:
        text = (ROOT / "examples/keepalived.conf").read_text()
        for example, ours in {**OURS, "advert_int 1": f"advert_int {self._advert_seconds}"}.items():
            text = text.replace(example, ours)
        config = host.directory / "keepalived.conf"
        config.write_text(text)
        for stale in host.directory.glob("*pid"):
            stale.unlink()
        self._keepalived[host.name] = host.spawn(
            *("keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp"),
            *("--use-file", config, "--pid", host.directory / "pid"),
            *("--vrrp_pid", host.directory / "vrrp.pid"),
            log=host.directory / "keepalived.log",
        )

    @staticmethod
    def _holds_address(gateway: Daemon) -> bool:
        try:
            with gateway.host.socket(SHARED) as udp:
                udp.bind((SHARED, 0))
        except OSError:
            return False
        return True

    def restore(self) -> None:
        """Brings back the gateway that has failed, to stand by."""
        failed = next(
            each for each in self.daemons if self._keepalived[each.host.name].poll() is not None
        )
        if failed.process and failed.process.poll() is not None:
            for device, address in (("wan", SHARED), ("lan", "10.7.0.100")):
                failed.host.ip(f"address del {address}/24 dev {device}")
            for switch in (self.network.router, self.pbx):
                switch.ip(f"link set {failed.host.name} master switch")
            failed.start()
        self._start_keepalived(failed.host)
        time.sleep(1)

    def fail_over(self, fault: str) -> Recovery:
        """Ends the active gateway's term, in a two-way call."""
        active, standby = sorted(self.daemons, key=self._holds_address, reverse=True)
        near = self.network.near
        with Stream(near, self.pbx, PBX) as inward, Stream(
            self.pbx, near, NEAR[4], 10002
        ) as outward:
            for stream in (inward, outward):
                stream.wait_until_tunnelled()
            keepalived = self._keepalived[active.host.name]
            if fault == "loses power":
                for switch in (self.network.router, self.pbx):
                    switch.ip(f"link set {active.host.name} nomaster")
                os.killpg(keepalived.pid, signal.SIGKILL)
                active.stop(signal.SIGKILL)
            else:
                keepalived.terminate()
            wait_for(lambda: self._holds_address(standby), "the address to move")
            moved = time.time()
            time.sleep(4)
        return Recovery(
            max(stream.last_loss_after(moved) for stream in (inward, outward)),
            max(stream.last_unprotected_after(moved) for stream in (inward, outward)),
            inward.faulty + outward.faulty,
        )
