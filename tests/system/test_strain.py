"""Too little CPU, a flow that is no call, and a line with no room."""

import time

import pytest

from lab import daemon
from lab.load import pour, run_load, starved
from lab.network import DIRECT_TTL, FAR
from lab.shaping import limit_uploads
from lab.stream import Stream

HEARD = 0.15


def test_a_starved_daemon_lets_both_directions_go_and_says_why(network, daemons):
    near, far = daemons
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
        with starved(far):
            since = time.time() + 2
            time.sleep(3)
        reports = daemon.diagnose(near, far)
    assert all(each.echoed and each.echo.ttl <= DIRECT_TTL for each in call.since(since))
    assert not any(each.tunnelled for each in call.since(since)) and not call.faulty
    assert "short of CPU" in far.log() and "short of CPU" in near.log()
    assert all("problem: short of CPU" in report.stdout for report in reports)
    assert far.status()["strained"] and near.peer()["stands_down"] == "peer_strained"


@pytest.mark.long
@pytest.mark.parametrize("side", [0, 1])
def test_a_hundred_calls_leave_a_starved_daemon(network, daemons, side, figure):
    with starved(daemons[side]):
        result = run_load(network, FAR[4], 100, 30, [])
    figure("percent lost of 100 calls in 30 s with 2% of a CPU", 100 * result["loss"])
    figure("their median delay in ms", result["median_us"] / 1000)
    assert result["loss"] < 0.03 and result["duplicates"] == 0
    assert daemons[side].log().count("short of CPU") == 1


def test_a_bulk_flow_is_left_direct_beside_a_call(network, daemons):
    near = daemons[0]
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        began = call.wait_until_tunnelled()
        poured = pour(network.near, network.far, FAR[4], 12000, 2)
        causes = [flow["cause"] for flow in near.peer()["direct_flows"]]
    assert causes == ["bulk"] and near.peer()["counters"]["packets_sent"] < poured / 4
    assert all(each.tunnelled and each.echoed for each in call.since(began))


@pytest.mark.long
@pytest.mark.parametrize("kbit, loss, echo", [(92, 0, False), (96, 0, True), (100, 20, False)])
def test_a_call_that_just_fits_its_line(network, daemons, kbit, loss, echo, figure):
    for host in (network.near, network.far):
        limit_uploads(host, kbit)
    if loss:
        network.router.filter("loss", "forward", f"numgen inc mod {loss} 0 drop")
    with Stream(network.near, network.far, FAR[4], echo=echo, count=3000) as call:
        call.finish()
    late = [each for each in call.packets if each.received]
    late = [each for each in late if each.received.arrived > each.sent + HEARD]
    figure(f"packets late in a minute at {kbit} kbit/s", len(late))
    assert len(late) <= (100 if loss else 0)
    assert len(call.lost()) <= (1.3 * len(call.packets) / loss if loss else 0)
    assert "no room" in daemons[0].log() + daemons[1].log()
