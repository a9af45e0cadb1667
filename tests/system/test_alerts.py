"""The example Prometheus alerts."""

import re
import subprocess

from lab import ROOT, daemon
from lab.hosts import wait_for
from lab.links import TwoLinks
from lab.network import FAR
from lab.stream import Stream

EXAMPLES = ROOT / "examples/prometheus"


def test_promtool_accepts_them_and_each_fires_when_it_should(root):
    for command in ("check rules alerts.yml", "test rules alerts_test.yml"):
        subprocess.run(["promtool", *command.split()], cwd=EXAMPLES, check=True)
    assert set(re.findall(r"alert: (\w+)", (EXAMPLES / "alerts.yml").read_text())) == set(
        re.findall(r"alertname: (\w+)", (EXAMPLES / "alerts_test.yml").read_text())
    )


def test_a_daemon_serves_their_metrics_and_counts_a_call_that_goes_directly(make_network):
    network = make_network(TwoLinks, nat=False, rp_filter=2)
    near, far = daemon.pair(network)
    near.policy.update(metrics="127.0.0.1:9519", links=network.listed(metered=True))
    near.policy["links"][1]["monthly_limit"] = "2GB"
    daemon.start(near, far)

    def direct_flows():
        return re.search(r'^fectun_peer_direct_flows\{peer="far"\} (\d+)', near.scrape(), re.M)[1]

    with Stream(network.near, network.far, FAR[4]) as call:
        call.wait_until_tunnelled()
        wait_for(lambda: direct_flows() == "0", "no call to count as direct")
        far.stop()
        wait_for(lambda: direct_flows() == "1", "the call to count as direct")
    served = set(re.findall(r"^(\w+)\{", near.scrape(), re.M))
    assert set(re.findall(r"fectun_\w+", (EXAMPLES / "alerts.yml").read_text())) <= served
