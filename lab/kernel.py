"""Debian 12's own kernel under qemu, with this machine's files as its read-only root."""

import gzip
import shlex
import shutil
import subprocess
from pathlib import Path

from lab import BUILD, ROOT

INIT = """#!/busybox sh
for module in /modules/*; do /busybox insmod $module; done
/busybox mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /root
/busybox mount -t tmpfs none /root/run
/busybox cp /script /modprobe /root/run
exec /busybox switch_root /root /bin/sh /run/script
"""
SCRIPT = """mount -t proc none /proc; mount -t sysfs none /sys; mount -t devtmpfs none /dev
mkdir /run/tmp
echo /run/modprobe > /proc/sys/kernel/modprobe
for module in tun br_netfilter; do /run/modprobe $module; done
cd {root}
env PATH=/usr/sbin:/usr/bin TMPDIR=/run/tmp PYTHONDONTWRITEBYTECODE=1 FECTUN_BUILD={build} {command}
echo "exit status $?"
exec /bin/busybox poweroff -f
"""


def _output(*command: str | Path, cwd: Path | None = None, stdin: str = "") -> bytes:
    return subprocess.run(
        command, cwd=cwd, input=stdin.encode(), stdout=subprocess.PIPE, check=True
    ).stdout


def unpack() -> Path:
    """Returns the folder of the kernel's package, which is fetched once."""
    tree = BUILD / "kernel"
    if not list(tree.glob("lib/modules/*/modules.dep")):
        tree.mkdir(exist_ok=True)
        _output("apt-get", "update", "-qq")
        package = (
            _output("apt-cache", "depends", "linux-image-amd64")
            .decode()
            .split("Depends: ")[1]
            .split()[0]
        )
        _output("apt-get", "-qq", "-o", "APT::Sandbox::User=root", "download", package, cwd=tree)
        _output("dpkg-deb", "-x", next(tree.glob("*.deb")), tree)
        _output("depmod", "-b", tree, package.removeprefix("linux-image-"))
    return tree.resolve()


def run(command: list[str], directory: Path, seconds: int) -> str:
    """Runs the command from the project's root, and returns the console, which ends with its exit status."""
    tree = unpack()
    version = next(tree.glob("lib/modules/*")).name
    start = directory / "initramfs"
    for folder in ("modules", "root"):
        (start / folder).mkdir(parents=True)
    listing = _output(
        "modprobe", "-d", tree, "-S", version, "-aD", "virtio_pci", "9pnet_virtio", "9p"
    ).decode()
    modules = dict.fromkeys(
        line.split()[1] for line in listing.splitlines() if line.startswith("insmod")
    )
    for number, module in enumerate(modules):
        shutil.copy(module, start / f"modules/{number:02}.ko")
    shutil.copy("/bin/busybox", start)
    files = {
        "init": INIT,
        "modprobe": f'#!/bin/sh\nexec /sbin/modprobe -d {shlex.quote(str(tree))} "$@"\n',
        "script": SCRIPT.format(
            root=shlex.quote(str(ROOT)), build=shlex.quote(str(BUILD)), command=shlex.join(command)
        ),
    }
    for name, text in files.items():
        (start / name).write_text(text)
        (start / name).chmod(0o755)
    names = "\n".join(str(path.relative_to(start)) for path in sorted(start.rglob("*")))
    archive = directory / "initramfs.gz"
    archive.write_bytes(
        gzip.compress(_output("cpio", "--quiet", "-o", "-H", "newc", cwd=start, stdin=names), 1)
    )
    return _output(
        *f"timeout {seconds} qemu-system-x86_64 -accel tcg -cpu max -smp 2 -m 1536 -nic none".split(),
        *("-nographic", "-no-reboot", "-virtfs"),
        "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
        *("-kernel", tree / f"boot/vmlinuz-{version}", "-initrd", archive),
        *("-append", "console=ttyS0 quiet panic=-1 mitigations=off"),
    ).decode(errors="replace")
