"""The container image and the Compose example, under podman with its stock seccomp profile."""

import json
import re
import shlex
import shutil
import subprocess
import time

import pytest

from lab import OUT, ROOT, daemon, debian
from lab.hosts import wait_for
from lab.network import FAR, NOT_A_PROBE
from lab.softphone import Softphone
from lab.stream import Stream
from service import documented, peer_line

pytestmark = pytest.mark.long

PACKAGES = "podman podman-compose buildah crun netavark aardvark-dns iptables nftables iproute2 sip-tester".split()
# The guest has no systemd and no cgroups of its own, and its root is already an overlay.
SETTINGS = {
    "containers.conf": '[containers]\ncgroups = "disabled"\ndefault_ulimits = []\n'
    '[engine]\ncgroup_manager = "cgroupfs"\nevents_logger = "none"\n',
    "storage.conf": '[storage]\ndriver = "vfs"\ngraphroot = "/run/graph"\nrunroot = "/run/root"\n',
}
LEAST = re.search(r"`(--cap-drop .*?)`", (ROOT / "docs/install.md").read_text())[1]


@pytest.fixture
def release():
    return "bookworm"


@pytest.fixture
def podman(static, network, release):
    system = debian.Guest(network.far, debian.system(f"podman-{release}", PACKAGES, release))
    for name, text in SETTINGS.items():
        (system.root / "etc/containers" / name).write_text(text)
    shutil.copytree(OUT, system.root / "srv/out")
    return system


def make_pbx_image(system):
    """sipp, which names the host's address and sends RTP back to its source, as a PBX would."""
    scenario = subprocess.run(["sipp", "-sd", "uas"], capture_output=True, text=True).stdout
    (system.root / "uas.xml").write_text(
        scenario.replace("[media_ip]", FAR[4]).replace("[local_ip]", FAR[4])
    )
    (system.root / "pbx").write_text(
        "exec sipp -sf /uas.xml -i $(hostname -i) -p 5060 -mp 10000 -rtp_echo -nostdin >/dev/null"
    )
    system.run(
        "programs='/usr/bin/sipp /bin/sh /bin/hostname';"
        "tar -ch /uas.xml /pbx $programs $(ldd $programs | grep -o '/lib[^ ]*' | sort -u) |"
        """podman import -c 'CMD ["/bin/sh", "/pbx"]' - localhost/pbx"""
    )


@pytest.mark.parametrize("release", ["trixie"])
def test_the_manuals_commands_protect_a_softphones_call_to_the_pbx_beside_it(
    network, podman, figure
):
    make_pbx_image(podman)
    shutil.copy(ROOT / "examples/compose/compose.yaml", podman.root / "srv")
    near = daemon.Daemon(network.near)
    near_line = shlex.join(near.init("--ports", "10000-10100"))
    for command in documented("docs/install.md", "A container"):
        if "status" in command:
            near.wait_until_up()
        printed = podman.run(
            "cd /srv; export PBX_IMAGE=localhost/pbx; " + command.replace("peer add ...", near_line)
        )
        if " init" in command:
            near.command(*shlex.split(peer_line(printed))[1:]).check_returncode()
            near.start()
    assert "peer near: up" in printed
    pid = podman.run("podman inspect -f '{{.State.Pid}}' srv_fectun_1").strip()
    state = podman.run(f"cat /proc/{pid}/status")
    assert all(
        line in state for line in ("CapBnd:\t0000000000003000", "NoNewPrivs:\t1", "Seccomp:\t2")
    )

    for table, hook in (("said", "output"), ("heard", "input")):
        network.near.filter(table, hook, f"udp length 180 {NOT_A_PROBE} counter")
    Softphone(network.near, speaks=True).dial(FAR[4])
    wait_for(lambda: len(near.peer()["flows"]) >= 2, "the call to be protected")

    def unechoed(action):
        def counts():
            return [network.near.counters(table)[0]["packets"] for table in ("said", "heard")]

        before, _, after = counts(), action(), counts()
        assert after[0] - before[0] > 100
        return after[0] - before[0] - after[1] + before[1]

    network.router.filter("loss", "forward", "udp length > 170 numgen inc mod 21 0 counter drop")
    missing = unechoed(lambda: time.sleep(10))
    dropped = network.router.counters("loss")[0]["packets"]
    figure("Compose: packets dropped on the path", dropped)
    figure("Compose: packets missing from the call", missing)
    assert missing < dropped / 4
    podman.run("podman exec srv_fectun_1 fectun doctor")
    network.router.nft("delete table inet loss")
    assert unechoed(lambda: podman.run("sleep 2; podman stop srv_fectun_1; sleep 2")) < 8
    assert podman.run("podman inspect -f '{{.State.ExitCode}}' srv_fectun_1") == "0\n"


def test_single_file_mounts_and_each_privilege_being_needed(network, podman):
    near = daemon.Daemon(network.near)
    near_line = shlex.join(near.init())
    podman.run("cd /srv; podman build -t fectun out")
    printed = podman.run("/srv/out/fectun-linux-amd64 init")
    near.command(*shlex.split(peer_line(printed))[1:]).check_returncode()
    near.start()
    files = " ".join(f"-v /etc/fectun/{n}:/etc/fectun/{n}" for n in ("fectun.yaml", "private.key"))
    run = f"podman run --network host {files} {LEAST}"
    for privilege, named in (
        ("NET_ADMIN,", "CAP_NET_ADMIN"),
        (",NET_RAW", "CAP_NET_RAW"),
        ("--device /dev/net/tun", "/dev/net/tun"),
    ):
        assert named in podman.run(f"! {run.replace(privilege, '')} fectun 2>&1")
    assert "process 1" in podman.run(f"! {run} fectun run --watchdog 2>&1")

    def inside(command):
        return podman.run(f"podman exec daemon fectun {command}")

    podman.run(f"{run} -d --name daemon fectun")
    wait_for(lambda: "listening" in podman.run("podman logs daemon 2>&1"), "the daemon")
    inside(near_line)
    inside("reload")
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
        podman.run("/srv/out/fectun-linux-amd64 peer remove near")
        inside("reload")
    assert json.loads(inside("status --json"))["peers"] == []
    assert sum(not each.echoed for each in call.packets) <= 2


def test_in_the_network_of_the_pbxs_container(network, podman):
    make_pbx_image(podman)
    near = daemon.Daemon(network.near)
    near_line = shlex.join(near.init())
    podman.run("cd /srv; podman build -t fectun out; mkdir fectun")
    podman.run("podman run -d --name pbx -p 10000:10000/udp -p 51900:51900/udp localhost/pbx")
    run = f"podman run --network container:pbx -v /srv/fectun:/etc/fectun {LEAST}"
    printed = podman.run(f"{run} fectun init --endpoint {FAR[4]}")
    near.command(*shlex.split(peer_line(printed))[1:]).check_returncode()
    podman.run(f"{run} fectun {near_line}; {run} -d fectun")
    near.start()
    with network.near.socket(FAR[4]) as udp:
        udp.settimeout(5)

        def echoed_through_the_tunnel():
            udp.sendto(bytes(172), (FAR[4], 10000))
            while udp.recv(2000) != bytes(172):
                pass
            return near.peer()["counters"]["packets_delivered"] >= 20

        wait_for(echoed_through_the_tunnel, "the call to be protected")
