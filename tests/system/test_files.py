"""Commands that write files leave each one whole or untouched, wherever they are killed."""

import itertools
import shutil
import signal
import subprocess

import pytest

from commands import failure
from lab import FECTUN
from lab.daemon import fectun

CHANGES = ("write", "fsync", "linkat", "renameat2", "?rename,?renameat", "?unlink,?unlinkat")
# As on a file system that has no files without a name.
NAMED_DRAFTS = ("-e", "inject=?access,?faccessat:error=ENOENT:when=1+", "-P", "/proc/self/fd")


def kills(*arguments, calls=CHANGES):
    """Runs the command once for each of those system calls that it makes, and kills it there."""
    for call in calls:
        for count in itertools.count(1):
            tracer = ["strace", "-o", "/dev/null", "-e", f"inject={call}:signal=KILL:when={count}"]
            result = subprocess.run([*tracer, FECTUN, *arguments], capture_output=True)
            assert result.returncode in (0, -signal.SIGKILL), result.stderr
            yield
            if result.returncode == 0:
                break


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*") if path.is_file()}


def test_init_can_be_run_again_after_a_kill_at_any_step(directory):
    folder = directory / "etc"
    config, seen = folder / "fectun.yaml", set()
    for _ in kills("init", "--config", config):
        left = contents(folder)
        seen.add(tuple(sorted(left)))
        if config.name not in left:
            fectun("init", "--config", config)
        assert "fectun peer add" in fectun("peer", "self", "--config", config)
        assert left.items() <= contents(folder).items()
        shutil.rmtree(folder)
    assert seen == {(), ("private.key",), ("fectun.yaml", "private.key")}


def test_init_fills_empty_files_but_keeps_anything_else(directory):
    config, key = directory / "fectun.yaml", directory / "private.key"
    config.touch()
    key.touch(0o644)
    assert "Wrote the key" in fectun("init", "--config", config)
    assert key.stat().st_mode & 0o777 == 0o600 and "peers" in fectun("check", "--config", config)
    key.write_text("half a key")
    config.write_text("#")
    assert "already exists" in failure("init", "--config", config)
    config.unlink()
    assert "does not hold a key" in failure("init", "--config", config)
    assert contents(directory) == {key.name: b"half a key"}


def test_init_works_where_a_draft_needs_a_name(directory):
    log, config = directory / "log", directory / "etc/fectun.yaml"
    command = ["strace", "-o", log, *NAMED_DRAFTS, FECTUN, "init", "--config", config]
    subprocess.run(command, check=True, capture_output=True)
    assert "INJECTED" in log.read_text()
    assert set(contents(config.parent)) == {"fectun.yaml", "private.key"}
    assert "fectun peer add" in fectun("peer", "self", "--config", config)


@pytest.mark.parametrize("command", ["peer", "sim"])
def test_a_file_that_is_replaced_is_the_old_or_the_new_after_a_kill(directory, command):
    path = directory / "fectun.yaml"
    fectun("init", "--config", path)
    key = fectun("pubkey", stdin=fectun("genkey")).strip()
    arguments = {
        "peer": f"peer add a --public-key {key} --networks endpoint --config",
        "sim": "sim --channel clean --duration-s 1 --json --svg",
    }[command].split()
    old, seen = path.read_bytes(), set()
    for _ in kills(*arguments, path):
        seen.add(path.read_bytes())
        path.write_bytes(old)
    fectun(*arguments, path)
    assert seen == {old, path.read_bytes()} and len(seen) == 2


def test_results_still_go_to_a_pipe_or_through_a_link(directory):
    flags = "sim --channel clean --duration-s 1 --svg".split()
    assert "</svg>" in fectun(*flags, "/dev/stdout")
    (directory / "link").symlink_to("plot")
    fectun(*flags, directory / "link")
    assert (directory / "link").is_symlink() and "</svg>" in (directory / "plot").read_text()


def test_record_tries_its_folder_without_making_its_file(directory):
    log = directory / "log"
    flags = ["record", "127.0.0.1:9", "--code", "0" * 32, "--device", "lo", "-o", directory / "a"]
    stop = "inject=connect,sendto,sendmsg,sendmmsg:signal=KILL"
    subprocess.run(["strace", "-o", log, "-e", stop, FECTUN, *flags], capture_output=True)
    opened = [line for line in log.read_text().splitlines() if "O_WRONLY" in line]
    assert opened and not any(f'{directory}/a"' in line for line in opened)
