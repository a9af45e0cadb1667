"""A host is a network namespace with no name. It, and all that runs in it, ends with us."""

import contextlib
import ctypes
import json
import os
import signal
import socket
import subprocess
import time
from pathlib import Path
from typing import Any, Callable, Iterator, Optional, Sequence, TypeVar

Value = TypeVar("Value")
Argument = str | int | float | Path
CLONE_NEWNET = 0x40000000


def wait_for(condition: Callable[[], Optional[Value]], what: str, seconds: float = 10) -> Value:
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.02)
    return value


def _enter(namespace: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(namespace, CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "cannot enter a network namespace")


class Host:
    def __init__(self, name: str, directory: Path, in_user_namespace: bool = False) -> None:
        self.name = name
        self.directory = directory / name
        self.directory.mkdir(parents=True, exist_ok=True)
        kinds = ["--map-root-user"] * in_user_namespace + ["--net"]
        self._holder = subprocess.Popen(
            ["unshare", *kinds, "sh", "-c", "echo; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        assert self._holder.stdout
        if not self._holder.stdout.readline():
            raise PermissionError("cannot make a network namespace; run this as root")
        self.pid = self._holder.pid
        self.namespace = f"/proc/{self.pid}/ns/net"
        self._processes: list[subprocess.Popen[str]] = []
        self.ip("link set lo up")
        self.sysctl("net/ipv6/conf/default/accept_dad", 0)
        self.sysctl("net/ipv4/ip_forward", 0)
        for scope in ("all", "default"):
            self.sysctl(f"net/ipv4/conf/{scope}/rp_filter", 0)

    def close(self) -> None:
        for process in reversed(self._processes):
            # The whole group, as some programs leave children.
            if process.returncode is None:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        self._holder.communicate()

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with open("/proc/thread-self/ns/net") as home, open(self.namespace) as target:
            _enter(target.fileno())
            try:
                yield
            finally:
                _enter(home.fileno())

    def _command(self, arguments: Sequence[Argument]) -> list[str]:
        return [
            "setpriv",
            "--pdeathsig",
            "KILL",
            "nsenter",
            f"--net={self.namespace}",
            *map(str, arguments),
        ]

    def run(
        self, *arguments: Argument, check: bool = True, stdin: str = "", timeout: float = 60
    ) -> subprocess.CompletedProcess[str]:
        result = subprocess.run(
            self._command(arguments), input=stdin, capture_output=True, text=True, timeout=timeout
        )
        if check and result.returncode != 0:
            raise RuntimeError(f"{self.name}: {arguments} failed: {result.stderr}")
        return result

    def spawn(self, *arguments: Argument, log: Optional[Path] = None) -> subprocess.Popen[str]:
        """Output goes to `log`, or else to a pipe."""
        with open(log or os.devnull, "a") as file:
            process = subprocess.Popen(
                self._command(arguments),
                stdin=subprocess.PIPE,
                stdout=file if log else subprocess.PIPE,
                text=True,
                stderr=subprocess.STDOUT,
                cwd=self.directory,
                start_new_session=True,
            )
        self._processes.append(process)
        return process

    def ip(self, *commands: str) -> None:
        self.run("ip", "-batch", "-", stdin="\n".join(commands) + "\n")

    def nft(self, commands: str) -> None:
        self.run("nft", "-f", "-", stdin=commands + "\n")

    def filter(self, table: str, hook: str, rules: str, priority: int = 0) -> None:
        """Adds a table of one chain. `delete table inet TABLE` takes it away."""
        self.nft(
            f"table inet {table} {{\nchain main {{\n"
            f"type filter hook {hook} priority {priority}\n{rules}\n}}\n}}"
        )

    def counters(self, table: str) -> list[dict[str, int]]:
        """The packets and bytes of each counter in the table's rules."""
        listing: Any = json.loads(self.run("nft", "-j", "list", "table", "inet", table).stdout)
        return [
            part["counter"]
            for item in listing["nftables"]
            for part in item.get("rule", {}).get("expr", [])
            if "counter" in part
        ]

    def sysctl(self, name: str, value: int | str) -> None:
        with self.entered():
            Path("/proc/sys", name).write_text(str(value))

    def forward(self) -> None:
        self.sysctl("net/ipv4/ip_forward", 1)
        self.sysctl("net/ipv6/conf/all/forwarding", 1)

    def socket(self, address: str, kind: int = socket.SOCK_DGRAM) -> socket.socket:
        """An unbound socket of the address's family."""
        with self.entered():
            return socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, kind)

    def sent(self, device: str = "wan") -> tuple[int, int]:
        """The packets that the device has sent, and their bytes from the IP header on."""
        for line in Path(f"/proc/{self.pid}/net/dev").read_text().splitlines():
            name, _, counts = line.partition(":")
            if name.strip() == device:
                size, packets = map(int, counts.split()[8:10])
                ethernet = "link/ether" in self.run("ip", "link", "show", device).stdout
                return packets, size - (14 * packets if ethernet else 0)
        raise KeyError(device)
