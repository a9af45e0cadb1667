"""What `fectun sim` makes of a file with no flag, of too much input, and of none."""

import json
import os
import re
import resource
import shlex
import subprocess

import pytest

from commands import attempt, failure
from lab import FECTUN
from lab.captures import call, pcap, pcapng, write
from lab.daemon import fectun, simulate

SLOTS = [int(slot % 50 == 25) for slot in range(200)]


@pytest.mark.parametrize(
    "flag, name, content",
    [
        ("--pcap", "a.txt", b"".join(pcap(call(100, [9, 30])))),
        ("--pcap", "a.gz", b"".join(pcapng(call(100, [9, 30]), ["raw"], ">"))),
        ("--trace", "a.pcap", bytes(SLOTS)),
        ("--trace", "a", b"\xef\xbb\xbf# lost?\r\n" + b"".join(b"%d,\r\n" % n for n in SLOTS)),
        ("--link", "a", b"".join(b"x\n" if lost else b"1\n" for lost in SLOTS)),
        ("--link", "a", b"".join(b"400\n" if lost else b"20.5\n" for lost in SLOTS)),
    ],
    ids=["pcap", "pcapng", "bytes", "lines", "lost", "late"],
)
def test_a_file_needs_no_flag_even_in_a_pipe(directory, flag, name, content):
    path = write(directory / name, [content])
    result = simulate(path)
    assert result == simulate(flag, path) and result["raw_frame_loss"] >= 0.02
    piped = subprocess.check_output([FECTUN, "sim", "--json", "-"], input=path.read_bytes())
    assert json.loads(piped)["raw_frame_loss"] == result["raw_frame_loss"]


def test_the_file_is_the_first_link_and_takes_its_kinds_flags(directory):
    first, second = write(directory / "a", [b"20\n" * 50]), write(directory / "b", [b"30\n" * 50])
    links = simulate("--metered-link", second, first)["links"]
    assert [(each["name"], each["metered"]) for each in links] == [
        (str(first), False),
        (str(second), True),
    ]
    assert "read as a link file" in attempt("sim", first).stderr
    assert "needs a capture" in failure("sim", first, "--list")
    assert "excludes" in failure("sim", first, "--channel", "clean")
    capture = write(directory / "c", pcap(call(100)))
    assert fectun("sim", capture, "--list") == fectun("sim", "--pcap", capture, "--list")
    assert "the capture gives the flow" in failure("sim", capture, "--size", 100)
    assert "gives the length" in failure("sim", write(first, [bytes(SLOTS)]), "--duration-s", 1)


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "it is empty"),
        (b"20\nslow\n", 'line 2 is "slow"'),
        (b"\0\1\0\7", "offset 3 is 7"),
        (b"\x89PNG\r\n\x1a\n\0\0", "it is binary"),
        (b"\xfd7zXZ\0\0\4", "compressed with xz"),
        ("0\n1\n".encode("utf-16"), "UTF-16"),
    ],
)
def test_any_other_file_is_refused_with_the_cause(directory, content, cause):
    error = failure("sim", write(directory / "a", [content]))
    assert "is not a capture, a link file or a loss trace" in error and cause in error


def test_alone_it_simulates_an_example_and_explains_each_column():
    printed = fectun("sim")
    command = next(line for line in printed.splitlines() if line.startswith("  fectun sim"))
    table = fectun(*shlex.split(command)[1:])
    assert table in printed
    legend = printed.split(table)[1]
    for column in re.split(r"\s\s+", table.splitlines()[2]):
        assert re.search(rf"^{column}  +\w", legend, re.M)
    losses = {row.split()[0]: row.split()[1] for row in table.splitlines()[3:]}
    assert float(losses["auto"][:-1]) < 1 < float(losses["none"][:-1])


def little_memory():
    resource.setrlimit(resource.RLIMIT_AS, (128 << 20, 128 << 20))
    resource.setrlimit(resource.RLIMIT_CPU, (5, 5))


@pytest.mark.parametrize("flag", ["", "--trace", "--link", "--metered-link", "--frames"])
def test_an_oversized_file_is_refused_unread(directory, flag):
    path = write(directory / "a", [])
    os.truncate(path, (256 << 20) + 1)
    flags = ["--channel", "clean"] if flag == "--frames" else []
    error = failure("sim", *flags, *flag.split(), path, preexec_fn=little_memory)
    assert "larger than the limit of 268435456 bytes (256 MiB)" in error


@pytest.mark.parametrize("flag", ["", "--pcap"])
def test_an_oversized_capture_is_refused_unread(directory, flag):
    path = write(directory / "a", pcap(call(100)))
    os.truncate(path, (16 << 30) + 1)
    assert "(16 GiB)" in failure("sim", *flag.split(), path, preexec_fn=little_memory)


@pytest.mark.parametrize(
    "source, flags, cause",
    [
        ("yes", "--pcap -", "it is text"),
        ("yes 0", "--trace /dev/stdin", "(256 MiB)"),
        pytest.param("yes 0", "-", "(256 MiB)", marks=pytest.mark.long),
        pytest.param("cat a /dev/zero", "--pcap -", "(1 GiB) for a pipe", marks=pytest.mark.long),
    ],
)
def test_an_endless_pipe_is_refused(directory, source, flags, cause):
    write(directory / "a", pcap(call(100)))
    script = f"{source} | timeout 60 {FECTUN} sim {flags}"
    result = subprocess.run(script, shell=True, cwd=directory, capture_output=True, text=True)
    assert result.returncode == 1 and cause in result.stderr
