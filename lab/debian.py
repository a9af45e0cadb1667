"""Debian 12 systems in folders, for programs that must not be installed on the host itself."""

import fcntl
import shutil
import subprocess
from pathlib import Path
from typing import Sequence

from lab import BUILD


def mirror() -> list[str]:
    """The one that this host's apt uses, if it has one for Debian 12."""
    command = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Created-By: Packages", "Codename: bookworm"]
    return subprocess.check_output(command, text=True).split()[:1]


def system(name: str, packages: Sequence[str]) -> Path:
    """A minimal system with these packages, made once. None of their services is started."""
    tree = BUILD / name
    wanted = " ".join(packages)
    with open(BUILD / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if (tree / "ready").exists() and (tree / "ready").read_text() == wanted:
            return tree
        shutil.rmtree(tree, ignore_errors=True)
        subprocess.run(
            ["debootstrap", "--variant=minbase", "bookworm", tree, *mirror()], check=True, stdout=subprocess.DEVNULL
        )
        no_services = tree / "usr/sbin/policy-rc.d"
        no_services.write_text("#!/bin/sh\nexit 101\n")
        no_services.chmod(0o755)
        install = "apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends"
        subprocess.run(
            ["unshare", "--mount-proc=" + str(tree / "proc"), "-pf", "chroot", tree, "sh", "-c", f"{install} {wanted}"],
            check=True,
            stdout=subprocess.DEVNULL,
        )
        no_services.unlink()
        (tree / "ready").write_text(wanted)
    return tree
