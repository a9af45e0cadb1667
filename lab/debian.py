"""Debian systems in folders, for programs that must not be installed on the host itself."""

import fcntl
import shutil
import subprocess
from pathlib import Path
from typing import Sequence

from lab import BUILD
from lab.hosts import Argument, Host, wait_for

# What is written lands in memory, and ends with the first process.
ENTER = """
mkdir root && mount -t tmpfs none root && cd root && mkdir upper work merged
mount -t overlay none -o "lowerdir=$0,upperdir=upper,workdir=work" merged && cd merged
mount -t proc none proc && mount -t sysfs none sys && mount -t cgroup2 none sys/fs/cgroup && mount --rbind /dev dev
for folder in run tmp var/tmp; do mount -t tmpfs none $folder; done
mkdir old && pivot_root . old && umount -l /old && mount --make-rshared /
echo entered && exec cat
"""


def mirror() -> list[str]:
    """The one that this host's apt uses, if it has one of Debian's."""
    command = [
        "apt-get",
        "indextargets",
        "--format",
        "$(REPO_URI)",
        "Created-By: Packages",
        "Label: Debian",
    ]
    return subprocess.check_output(command, text=True).split()[:1]


def system(name: str, packages: Sequence[str], release: str = "bookworm") -> Path:
    """A minimal system with these packages, made once. None of their services is started."""
    tree = BUILD / name
    wanted = " ".join(packages)
    with open(BUILD / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if (tree / "ready").exists() and (tree / "ready").read_text() == wanted:
            return tree
        shutil.rmtree(tree, ignore_errors=True)
        subprocess.run(
            ["debootstrap", "--variant=minbase", release, tree, *mirror()],
            check=True,
            stdout=subprocess.DEVNULL,
        )
        no_services = tree / "usr/sbin/policy-rc.d"
        no_services.write_text("#!/bin/sh\nexit 101\n")
        no_services.chmod(0o755)
        install = "apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends"
        subprocess.run(
            [
                "unshare",
                "--mount-proc=" + str(tree / "proc"),
                "-pf",
                "chroot",
                tree,
                "sh",
                "-c",
                f"{install} {wanted}",
            ],
            check=True,
            stdout=subprocess.DEVNULL,
        )
        no_services.unlink()
        (tree / "ready").write_text(wanted)
    return tree


class Guest:
    """Runs a system's programs, with their stock settings, on a lab host's network."""

    def __init__(self, host: Host, tree: Path) -> None:
        self.host = host
        log = host.directory / "guest.log"
        first = host.spawn(
            "unshare",
            "--mount",
            "--pid",
            "--fork",
            "--kill-child",
            "sh",
            "-ec",
            ENTER,
            tree,
            log=log,
        )
        wait_for(lambda: "entered" in log.read_text(), "the guest system")
        pid = Path(f"/proc/{first.pid}/task/{first.pid}/children").read_text().split()[0]
        self.root = Path(f"/proc/{pid}/root")
        self._enter: list[Argument] = [
            "nsenter",
            "-t",
            pid,
            "-m",
            "-p",
            "env",
            "-i",
            "PATH=/usr/sbin:/usr/bin",
            "sh",
            "-ec",
        ]

    def run(self, script: str, check: bool = True) -> str:
        return self.host.run(*self._enter, script, check=check, timeout=120).stdout

    def start(self, script: str) -> None:
        self.host.spawn(*self._enter, script, log=self.host.directory / "guest.log")
