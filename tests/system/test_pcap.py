"""`fectun sim --pcap`, on made-up captures and on tcpdump's own."""

import heapq
import json
import os
import random
import struct
import subprocess
import time
from xml.etree import ElementTree

import pytest

from bench.captures import by_fectun, by_tshark
from commands import attempt, failure
from lab import FECTUN
from lab.captures import LINKS, MIRRORS, START, call, ip, mirror, pcap, pcapng, rtp, write
from lab.daemon import fectun, simulate
from lab.hosts import wait_for
from lab.network import FAR
from lab.softphone import Softphone

LOST = {20, 35, 36, 70}


def counts(path, *flags):
    stream = simulate("--pcap", path, *flags)["stream"]
    return stream["packets"], stream["lost"]


def words(*arguments):
    return " ".join(fectun("sim", "--pcap", *arguments).split())


@pytest.mark.parametrize("link", LINKS)
def test_each_link_type_whole_zipped_and_cut_to_its_headers(directory, link):
    for family, name, snap in ((4, "a", 65535), (6, "b.gz", 65535), (4, "c", 64), (6, "d", 96)):
        path = write(directory / name, pcap(call(100, LOST, family=family), link, snap))
        assert counts(path) == (96, 4)
    whole, cut = (simulate("--pcap", directory / name) for name in "ac")
    assert whole == cut and whole["raw_loss"] == 0.04


@pytest.mark.parametrize("order", "<>")
def test_pcapng_with_interfaces_of_many_kinds(directory, order):
    assert counts(write(directory / "a.gz", pcapng(call(100, LOST), LINKS, order))) == (96, 4)


@pytest.mark.parametrize("way", MIRRORS)
def test_a_mirrored_call_gives_the_same_answer_as_the_call_itself(directory, way):
    for outer, inner in ((4, 6), (6, 4)):
        packets = list(call(100, LOST, family=inner))
        mirrored = write(directory / "a", pcap(mirror(packets, way, outer), snap=256))
        assert counts(mirrored) == (96, 4)
        assert simulate(mirrored) == simulate(write(directory / "b", pcap(packets)))
    assert "-s 256" in failure("sim", write(directory / "a", pcap(mirror(packets, way), snap=70)))


def test_a_mirror_on_another_port_and_inside_another_is_read_but_a_lookalike_is_not(directory):
    def wrapped(headers, link=b"\0" * 12 + b"\x08\0"):
        return [(when, ip(bytes.fromhex(headers) + link + each)) for when, each in call(100, LOST)]

    for headers in (MIRRORS["tzsp"][1], MIRRORS["vxlan"][1]):
        path = write(directory / "a", pcap(mirror(wrapped(headers), "erspan2")))
        assert counts(path) == (96, 4)
        path = write(directory / "a", pcap(wrapped(headers, bytes(14))))
        assert "96 UDP packets, but none" in failure("sim", path)


@pytest.mark.long
# tshark 4.0 knows that frame type, but does not look inside.
@pytest.mark.parametrize("way", [way for way in MIRRORS if way != "erspan3-ip"])
def test_tshark_finds_the_same_call_in_each_mirror(directory, way):
    for family in (4, 6):
        path = write(directory / "a", pcap(mirror(call(100, LOST), way, family)))
        assert by_fectun(path) == by_tshark(path) and counts(path) == (96, 4)


def test_a_pipe():
    capture = b"".join(pcap(call(100, LOST)))
    printed = subprocess.check_output([FECTUN, "sim", "--json", "--pcap", "-"], input=capture)
    assert json.loads(printed)["raw_loss"] == 0.04


def test_rtcp_stun_dtls_and_packets_seen_twice_are_no_loss(directory):
    def packets():
        for number, (when, packet) in enumerate(call(100, LOST)):
            yield from ((when, packet), (when + 9, packet))
            report = struct.pack("!BBHII", 0x81, 201, number, 1, 0xABCD) + bytes(20)
            for other in (report, b"\0\1" + bytes(18), b"\x17\xfe\xfd" + bytes(30)):
                yield when + 10, ip(other)

    result = simulate("--pcap", write(directory / "a", pcap(packets(), "cooked2")))
    assert len(result["streams"]) == 1 and result["stream"]["duplicates"] == 96
    assert result["raw_loss"] == 0.04


def test_srtp_through_a_turn_relay(directory):
    noise = random.Random(1)
    packets = [
        (START + 20000 * n, ip(b"\x40\x01\0\x5a" + rtp(n, kind=111, size=0) + noise.randbytes(78)))
        for n in range(100)
        if n not in LOST
    ]
    assert counts(write(directory / "a", pcap(packets))) == (96, 4)


def test_it_takes_the_worst_stream_or_the_one_named(directory):
    calls = (
        call(500, [9], 10000, ssrc=1),
        call(500, range(9, 400, 20), 10002, ssrc=2),
        call(8, [4], 10004, ssrc=3),
    )
    path = write(directory / "a", pcap(heapq.merge(*calls)))
    assert counts(path) == (480, 20) and "Stream 2 fared worst" in words(path)
    for name in ("1", "0x1", "0X00000001", "192.0.2.1:10000", ":10000"):
        assert counts(path, "--stream", name) == (499, 1)
    assert counts(path, "--stream", "192.0.2.2") == (480, 20)
    assert "fits none of the capture's 3 streams" in failure("sim", "--pcap", path, "--stream", 4)
    assert [row.split()[0] for row in fectun("sim", "--pcap", path, "--list").splitlines()] == [
        *("STREAM", "2", "1", "3")
    ]


@pytest.mark.parametrize(
    "lost, verdict, saying",
    [
        ((), "nothing_to_gain", "does not need fectun"),
        (range(10, 2990, 30), "helps", "100 of 3000 packets (3.33%) were lost"),
        (range(1000, 1100), "needs_second_link", "Only a second link would help"),
    ],
)
def test_the_answer_is_in_plain_words_with_its_assumptions(directory, lost, verdict, saying):
    path = write(directory / "a", pcap(call(3000, lost)))
    answer = words(path, "--svg", directory / "plot")
    assert saying in answer and "kbit/s" in answer and "A round trip of 20 ms, since" in answer
    assert "A round trip of 70 ms, as" in words(path, "--rtt-ms", 70)
    assert simulate("--pcap", path)["verdict"] == verdict
    assert ElementTree.parse(directory / "plot").getroot().tag.endswith("svg")


def test_a_stream_that_is_only_late_can_be_the_worst(directory):
    queued = (
        (when + 3000 * max(0, min(number - 1000, 1400 - number)), packet)
        for number, (when, packet) in enumerate(call(3000, port=10002))
    )
    path = write(directory / "a", pcap(heapq.merge(call(3000, [9]), queued)))
    result = simulate("--pcap", path)
    assert result["raw_loss"] == 0 and result["late_packets"] == result["stream"]["late"] == 333
    assert "giving voice priority" in words(path)


def test_shaping_is_advised_for_a_queue_but_not_for_jitter_or_loss(directory):
    def delayed(delay_of, lost=()):
        packets = ((when + delay_of(n), each) for n, (when, each) in enumerate(call(3000, lost)))
        return write(directory / "a", pcap(sorted(packets)))

    path = delayed(lambda n: 3000 * max(0, min(n - 1000, 1400 - n)), range(1200, 1210, 3))
    assert "The first remedy is shaping (SQM" in words(path) and "as 600 ms" in words(path)
    assert simulate(path)["bufferbloat"] is True
    dice = random.Random(1)
    for jitter, lost in ((300_000, ()), (1, dice.sample(range(1, 2999), 150))):
        path = delayed(lambda n: dice.randrange(jitter), lost)
        result = simulate(path)
        assert result["bufferbloat"] is False and result["raw_frame_loss"] > 0.04
        assert "SQM" not in words(path) and "shaping" not in words(path)


def test_gaps_that_leave_no_pause_are_loss_and_a_ruined_stream_gets_its_verdict(directory):
    lost = {*range(200, 308), *range(1000, 1118), *range(1500, 2520, 10)}
    packets = ((START + 20000 * n, each) for n, (_, each) in enumerate(call(3000, lost)))
    assert counts(write(directory / "a", pcap(packets))) == (2672, 328)
    few = call(2701, {n for n in range(2701) if n % 9})
    bunched = ((when + 8_000_000 - when % 8_000_000, each) for when, each in few)
    answer = words(write(directory / "a", pcap(bunched)))
    assert "2400 of 2701 packets (88.86%) were lost" in answer and "would help" in answer


@pytest.mark.parametrize(
    "count, lost, doubt",
    [(100, LOST, "lasts only 2.0 s"), (3000, range(9, 999), "a hold or a fax")],
)
def test_a_doubtful_answer_says_so(directory, count, lost, doubt):
    assert doubt in words(write(directory / "a", pcap(call(count, lost))))


def test_a_second_link_bridges_the_captured_outage(directory):
    path = write(directory / "a", pcap(call(3000, range(1000, 1100))))
    (directory / "lte").write_text("30\n")
    result = simulate("--pcap", path, "--metered-link", directory / "lte")
    assert result["loss"] < result["raw_loss"] / 10 and result["verdict"] == "helps"


@pytest.mark.parametrize("name", ["a.pcap", "a.pcapng", "a.gz"])
def test_a_file_cut_short_gives_what_it_holds(directory, name):
    packets = call(3000, LOST)
    path = write(directory / name, pcapng(packets, ["raw"]) if "ng" in name else pcap(packets))
    os.truncate(path, path.stat().st_size // 2 + 1)
    result = attempt("sim", "--json", "--pcap", path)
    stream = json.loads(result.stdout)["stream"]
    assert 1400 < stream["packets"] < 1600 and stream["lost"] == 4
    assert result.stderr.count("warning") == 1 and "cut short" in result.stderr


@pytest.mark.parametrize(
    "parts, cause",
    [
        ([], "it is empty"),
        ([b"12:00:00.1 IP a.10000 > b.20000: UDP, length 172\n"], "it is text"),
        ([b"\x28\xb5\x2f\xfd" + bytes(40)], "compressed with zstd"),
        ([bytes(100)], "not a capture"),
        (pcap([]), "it has no packets"),
        (pcap([(START, b"\x45" + bytes(40))]), "no UDP"),
        (pcap([(START, ip(rtp(7)))] * 9), "9 UDP packets, but none that counts up"),
        (pcap(call(9), snap=48), "-s 128"),
        ([struct.pack("<IHHQII", 0xA1B2C3D4, 2, 4, 0, 99, 127), bytes(16)], "802.11"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_cause_is_named_when_there_is_nothing_to_replay(directory, parts, cause):
    assert cause in failure("sim", "--pcap", write(directory / "a", parts))


def test_other_mistakes_are_named(directory):
    assert "No such file" in failure("sim", "--pcap", directory / "none")
    assert "Is a directory" in failure("sim", "--pcap", directory)
    assert "the capture gives the flow" in failure("sim", "--pcap", "a", "--size", 100)
    assert "replays nothing" in failure("sim", "--pcap", "a", "--list", "--svg", "b")


def one_long_call():
    return pcap(call(8_800_000, range(50, 8_800_000, 100)))


def countless_calls_and_noise():
    def packets():
        noise = random.Random(1)
        yield from call(1000, range(50, 1000, 100))
        for ssrc in range(1, 1_450_000):
            yield from call(4, ssrc=ssrc << 11)
            for _ in range(2):
                yield START, ip(b"\x80" + noise.randbytes(171), 443)

    return pcap(packets())


@pytest.mark.long
@pytest.mark.parametrize("content", [one_long_call, countless_calls_and_noise])
def test_two_gigabytes_take_under_200_mib_and_show_progress(directory, content, figure):
    path = write(directory / "large", content())
    assert path.stat().st_size >= 2e9
    timed = subprocess.run(
        ["/usr/bin/time", "-f", "%M %U", FECTUN, "sim", "--json", "--pcap", path],
        capture_output=True,
        text=True,
    )
    peak, seconds = map(float, timed.stderr.split()[-2:])
    figure(f"2 GB, {content.__name__}: MiB", peak / 1024)
    figure(f"2 GB, {content.__name__}: CPU s", seconds)
    assert peak < 200 * 1024 and "%" in timed.stderr
    assert json.loads(timed.stdout)["raw_loss"] == 0.01


@pytest.mark.long
def test_tcpdumps_capture_of_a_real_call_agrees_with_tshark_and_with_the_firewall(network):
    path, log = network.far.directory / "call.pcap", network.far.directory / "tcpdump.log"
    tcpdump = network.far.spawn(*"tcpdump -Z root -i any -s 128 -w".split(), path, "udp", log=log)
    wait_for(lambda: "listening" in log.read_text(), "tcpdump")
    Softphone(network.far).start()
    Softphone(network.near, speaks=True).dial(FAR[4])
    time.sleep(2)
    rule = f"ip daddr {FAR[4]} udp length 180 numgen inc mod 20 0 counter drop"
    network.router.filter("loss", "forward", rule)
    time.sleep(10)
    network.router.nft("insert rule inet loss main accept")
    time.sleep(2)
    tcpdump.terminate()
    tcpdump.wait()
    result = simulate("--pcap", path)
    assert result["stream"]["lost"] == network.router.counters("loss")[0]["packets"] > 10
    assert by_fectun(path) == by_tshark(path)
