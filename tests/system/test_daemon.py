"""Starting, stopping, reloading and watching a daemon."""

import itertools
import os
import pty
import re
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path

import pytest

from lab import BUILD, FECTUN, daemon
from lab.hosts import wait_for
from lab.load import run_load, status_number
from lab.network import FAR, NEAR
from lab.stream import Stream, listen, rtp_header

WITHOUT_IO_URING = BUILD / "fectun-without-io-uring"


def state_of(host):
    return host.run(
        "sh",
        "-c",
        "ip -br link | cut -c1-16; ip rule; ip -6 rule; ip route show table all | grep -v -e fe80 -e ff00;"
        "nft list ruleset | sed /expires/d",
    ).stdout


def test_stopping_or_cleaning_up_leaves_the_host_as_it_was(site):
    before = state_of(site.network.near)
    site.start()
    assert state_of(site.network.near) != before
    assert site.near.stop(signal.SIGINT) == 0
    assert state_of(site.network.near) == before
    site.near.start()
    site.near.stop(signal.SIGKILL)
    wait_for(lambda: "fectun" not in state_of(site.network.near), "the device and the table to go")
    site.network.near.run(FECTUN, "cleanup")
    assert state_of(site.network.near) == before


@pytest.mark.parametrize(
    "fault, words",
    [
        ("no privileges", "CAP_NET_ADMIN"),
        ("no tun", "modprobe tun"),
        ("port in use", "listen_port"),
        ("second instance", "already running"),
        ("readable key", "chmod 600"),
        ("no key", "genkey"),
        ("bad policy", "fectun.yaml:"),
    ],
)
def test_a_failed_start_gives_one_line_and_changes_nothing(network, fault, words):
    near, _ = daemon.pair(network)
    wrapper = []
    if fault == "no privileges":
        wrapper = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]
    elif fault == "no tun":
        wrapper = [
            "unshare",
            "--mount",
            "sh",
            "-c",
            'mount -t tmpfs none /dev/net && exec "$@"',
            "sh",
        ]
    elif fault == "second instance":
        near.start()
    elif fault == "readable key":
        near.key_file.chmod(0o644)
    elif fault == "no key":
        near.key_file.unlink()
    elif fault == "bad policy":
        near.policy["protect"][0]["budget"] = 100
    near.save()
    before = state_of(network.near)
    with listen(network.near, FAR[4], 51900 if fault == "port in use" else 0):
        result = network.near.run(*wrapper, FECTUN, "run", "--config", near.config, check=False)
    assert result.returncode == 1 and result.stderr.count("\n") == 1 and words in result.stderr
    assert state_of(network.near) == before
    if fault == "second instance":
        assert near.status()["listen_port"] == 51900


def test_without_io_uring_it_falls_back_to_epoll_and_says_so(network):
    near, far = daemon.pair(network)
    far.start()
    near.start([WITHOUT_IO_URING])
    near.wait_until_up()
    assert "falling back to epoll" in near.log() and near.status()["io"] == "epoll"
    assert "io_uring unavailable" in near.command("doctor").stdout


def test_reloads_apply_peers_keys_rules_and_budgets_and_lose_no_packet(site):
    network, near, far = site.network, site.near, site.far
    site.start()
    third = daemon.Daemon(network.attach(network.add_host("third"), network.router, 5))
    third.add_peer(near, ["10.1.0.2"])
    third.start()
    with Stream(network.near, network.far, FAR[4], echo=True) as stream:
        began = stream.wait_until_tunnelled()
        near.add_peer(third, ["10.5.0.2"], endpoint="10.5.0.2")
        for end in (near, far):
            end.policy["protect"].insert(0, {"name": "new", "ports": 10000, "budget": "60ms"})
            end.save()
            end.signal(signal.SIGHUP)
        wait_for(
            lambda: [peer["state"] for peer in near.status()["peers"]] == ["up", "up"],
            "the new peer",
        )

        old_key, new_key = far.public_key, far.new_key()
        near.policy["peers"][0]["public_key"] = [old_key, new_key]
        near.reload()
        far.reload()
        wait_for(lambda: near.peer()["counters"]["handshakes"] == 2, "new keys")
        near.policy["peers"][0]["public_key"] = new_key
        near.reload()

        for key, value, cause in (
            ("max_flows", "many", "max_flows"),
            ("listen_port", 4, "restart"),
        ):
            near.policy[key] = value
            with pytest.raises(RuntimeError, match=cause):
                near.reload()
            del near.policy[key]
        near.save()
        time.sleep(0.3)
    assert all(each.echoed for each in stream.packets) and not stream.faulty
    assert all(each.tunnelled for each in stream.since(began))
    assert {(flow["rule"], flow["budget_ms"]) for flow in near.peer()["flows"]} == {("new", 60)}


def test_names_stay_text_in_logs_status_and_metrics(network):
    name = 'a"b\\c\n<3>forged \x1b[2J Büro'
    near, far = daemon.pair(network)
    near.policy["peers"][0]["name"] = near.policy["protect"][0]["name"] = name
    near.policy["metrics"] = "127.0.0.1:9519"
    daemon.start(near, far)
    with Stream(network.near, network.far, FAR[4]) as stream:
        stream.wait_until_tunnelled()
    sent = sum(each.tunnelled for each in stream.packets)
    assert near.peer()["name"] == near.peer()["flows"][0]["rule"] == name
    page = near.command("status").stdout
    assert "\x1b" not in page + near.log() and "\n<3>" not in page + near.log()

    metrics = near.scrape()
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)
    counted = re.search(r'^fectun_peer_packets_sent_total\{peer="a\\"b\\\\c\\n.*"\} (.*)', metrics, re.M)
    assert int(counted[1]) == sent
    assert metrics.replace("\n", "").isprintable()
    assert r'fectun_peer_up{peer="a\"b\\c\n<3>forged \\x1b[2J Büro"} 1' in metrics
    assert "10000" not in re.sub(r" \S+$", "", metrics, flags=re.M), "no label for each flow"
    del near.policy["metrics"]
    near.reload()
    wait_for(lambda: "9519" not in network.near.run("ss", "-ltn").stdout, "the metrics to stop")


def on_a_terminal(arguments, environment, until):
    controller, terminal = pty.openpty()
    process = subprocess.Popen(arguments, stdout=terminal, env={"TERM": "xterm", **environment})
    output = b""
    while not until(output):
        output += os.read(controller, 65536)
    process.kill()
    process.wait()
    os.close(controller)
    os.close(terminal)
    return output.decode(errors="replace")


def test_status_stays_readable_with_1000_flows_and_slow_readers_delay_nothing(network, daemons):
    near = daemons[0]
    network.block_direct_path()
    numbers = itertools.count()
    with listen(network.near, FAR[6], 0) as udp:

        def count_after_a_round():
            packet = rtp_header(next(numbers))
            for port in range(12000, 13000):
                udp.sendto(packet, (FAR[6], port))
            return len(near.peer()["flows"])

        wait_for(lambda: count_after_a_round() == 1000, "the flows", 30)
    readers = [socket.socket(socket.AF_UNIX) for _ in range(20)]
    with Stream(network.near, network.far, FAR[4]) as stream:
        began = stream.wait_until_tunnelled()
        for number, reader in enumerate(readers):
            reader.connect(near.policy["control_socket"])
            reader.sendall(
                (b"GET /status HTTP/1.0\r\n\r\n", b"GET /sta", os.urandom(500))[number % 3]
            )
        lines = near.command("status").stdout.splitlines()
        time.sleep(1.5)
    assert not stream.lost(began)
    assert len(lines) <= 40 and max(map(len, lines)) <= 80 and "--all" in lines[-1]
    assert near.command("status", "--all").stdout.count("  out ") == 1001

    watch = [FECTUN, "status", "--watch", "--config", near.config]
    pages = on_a_terminal(watch, {}, lambda output: output.count(b"\x1b[J") == 2)
    assert "loss on path   ··" in pages and "\x1b[32m" in pages
    assert not re.search(
        r"\x1b\[\d+m", on_a_terminal(watch, {"NO_COLOR": "1"}, lambda output: b"\x1b[J" in output)
    )


def test_an_idle_daemon_wakes_only_for_keepalives_and_the_watchdog(site, figure):
    site.start()

    def wake_ups():
        files = Path(f"/proc/{site.near.process.pid}/task").glob("*/status")
        return sum(
            int(re.search(r"^voluntary_ctxt_switches:\s+(\d+)", file.read_text(), re.M)[1])
            for file in files
        )

    time.sleep(2)
    before = wake_ups()
    time.sleep(4)
    rate = (wake_ups() - before) / 4
    figure("idle wake-ups a second", rate)
    assert rate <= 6, "two for the watchdog, and one and a half for keepalives both ways"


def test_an_idle_daemon_is_small_and_not_counted_as_waiting_for_a_disk(site, figure):
    site.start()
    pid = site.near.process.pid

    def waits_for_io():
        return int(re.search(r"procs_blocked (\d+)", Path("/proc/stat").read_text())[1])

    # The count is the whole machine's, where others come and go. A daemon would never leave it.
    wait_for(lambda: waits_for_io() == 0, "a moment without iowait", 30)
    figure("idle: MiB resident", status_number(pid, "VmRSS") / 1024)
    assert status_number(pid, "VmRSS") < 10 * 1024


def test_a_restart_right_after_a_kill_works(site):
    site.far.policy["metrics"] = "127.0.0.1:9519"
    site.start()
    for frozen in (False, True, True):
        if frozen:
            site.far.signal(signal.SIGSTOP)
        site.far.signal(signal.SIGKILL)
        site.far.start()
    site.far.wait_until_up()


def test_a_reload_moves_the_metrics_between_addresses_of_one_port(network):
    near, _ = daemon.pair(network)
    near.start()
    for address in ("127.0.0.1", "0.0.0.0", NEAR[4], "[::]", "127.0.0.1"):
        near.policy["metrics"] = f"{address}:9519"
        near.reload()
        host = address if address == NEAR[4] else "127.0.0.1"
        assert "fectun_loop_longest_pause_seconds" in near.scrape(host)
    with network.near.socket(NEAR[4], socket.SOCK_STREAM) as other:
        other.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        other.bind((NEAR[4], 9519))
        other.listen()
        near.policy["metrics"] = "0.0.0.0:9519"
        with pytest.raises(RuntimeError, match="cannot serve metrics"):
            near.reload()
    assert "fectun_peer_up" in near.scrape()


def test_the_longest_pause_shows_a_freeze(network):
    near, _ = daemon.pair(network)
    near.start()
    # Only the running loop answers, and only its pauses count.
    assert near.status()["longest_pause_ms"] < 1000
    near.signal(signal.SIGSTOP)
    time.sleep(2)
    near.signal(signal.SIGCONT)
    wait_for(lambda: 1000 < near.status()["longest_pause_ms"] < 10000, "the pause to show")


def test_it_needs_no_other_program_and_no_root(network):
    near, far = daemon.pair(network)
    far.start()
    near.save()
    for path in (near.host.directory, near.key_file):
        shutil.chown(path, "nobody")
    network.directory.parent.chmod(0o755)
    program = shutil.copy(FECTUN, near.host.directory)
    capabilities = "+net_admin,+net_raw"
    network.near.spawn(
        "unshare",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs none /dev/net && mknod -m 666 /dev/net/tun c 10 200 && exec "$@"',
        "sh",
        "setpriv",
        "--reuid=nobody",
        f"--inh-caps={capabilities}",
        f"--ambient-caps={capabilities}",
        "env",
        "PATH=/nowhere",
        program,
        "run",
        "--config",
        near.config,
        log=near.log_file,
    )
    far.wait_until_up()


@pytest.mark.long
def test_soak_of_200_calls_for_10_minutes(network, daemons, figure):
    pids = [each.process.pid for each in daemons]
    samples = []

    def sample_each_minute():
        for _ in range(10):
            time.sleep(59)
            samples.append(
                [
                    (
                        int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4,
                        len(os.listdir(f"/proc/{pid}/fd")),
                    )
                    for pid in pids
                ]
            )

    result = run_load(
        network, FAR[4], 200, 600, pids, call_seconds=30, meanwhile=sample_each_minute
    )
    figure("soak: packets lost", result["sent"] - result["received"])
    assert result["loss"] < 0.001 and result["duplicates"] == 0
    for (early_kib, early_descriptors), (late_kib, late_descriptors) in zip(
        samples[2], samples[-1]
    ):
        figure("soak: KiB resident after 3 minutes", early_kib)
        figure("soak: KiB resident after 10 minutes", late_kib)
        assert late_kib < 1.1 * early_kib and late_descriptors == early_descriptors
    assert all(each.log().count("ended:") > 3000 for each in daemons)
