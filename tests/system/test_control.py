"""The control socket and the metrics stay within reach, whatever else goes wrong."""

import contextlib
import json
import resource
import socket
import time

import pytest

from lab import daemon

TYPOS = [
    "control_socket: {}\nlisten_prot: 1",
    "peers: [\ncontrol_socket: {}  # mine",
    "# control_socket: old\nprotect:\n\t- ports: 1\ncontrol_socket: '{}'\r\n",
    "protect:\n  - name: a\n   budget: 1s\ncontrol_socket: fectun.sock",
    '{{"peers": [}}, "control_socket": "{}", "io": "auto"}}',
    'control_socket: "{}\nio: "auto"',
    "contrl_socket: {}",
    "control_socket {}",
    "protect:\n  - name: a\n    control_socket: {}",
]


@pytest.fixture
def end(network):
    alone = daemon.Daemon(network.near)
    alone.policy["metrics"] = "127.0.0.1:9519"
    alone.start()
    return alone


def test_status_works_and_names_the_fault_while_the_policy_has_a_typo(end):
    assert end.command("status").stderr == ""
    for typo in TYPOS:
        end.config.write_text(typo.format(end.policy["control_socket"]))
        result = end.command("status", "--json")
        assert result.returncode == 0 and json.loads(result.stdout)["peers"] == [], typo
        assert end.command("check").stderr.split(": error: ")[-1] in result.stderr
        assert end.command("reload").returncode == 1


def test_cleanup_finds_the_saved_guard_while_the_policy_has_a_typo(network):
    near, _ = daemon.pair(network)
    near.policy["peers"][0]["when_down"] = "drop"
    near.start()
    near.stop()
    state = near.host.directory / "state"
    assert list(state.glob("guard*"))
    near.extend_policy("\n]")
    assert near.command("cleanup").returncode == 0 and not list(state.glob("guard*"))


@pytest.mark.parametrize("opening", [b"", b"GET /met", b"GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n" * 9])
def test_idle_and_slow_connections_lock_nobody_out(end, opening):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    places = {socket.AF_INET: ("127.0.0.1", 9519), socket.AF_UNIX: end.policy["control_socket"]}
    with contextlib.ExitStack() as held:
        for count in (200, 1800):
            with end.host.entered():
                for family in list(places) * count:
                    client = held.enter_context(socket.socket(family))
                    client.connect(places[family])
                    with contextlib.suppress(ConnectionError):
                        client.sendall(opening)
            began = time.monotonic()
            assert "fectun_info" in end.scrape() and end.status()["peers"] == []
            # Waiting for the others to time out would take 10 s.
            assert time.monotonic() - began < 6
