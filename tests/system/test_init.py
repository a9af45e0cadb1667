"""What `init` and `peer add` make of a host's addresses and its kernel."""

import pytest

from lab import FECTUN, daemon
from lab.deployment import Ingredients, Site
from lab.network import FAR, NEAR
from lab.stream import Stream

OLD_KERNEL = ("setarch", "--uname-2.6")


def init(host, *wrapper):
    return host.run(*wrapper, FECTUN, "init", "--config", host.directory / "fectun.yaml")


def test_it_takes_the_default_routes_address_and_never_an_unplugged_cards(network):
    host = network.add_host("laptop")
    host.ip(
        "link add unplugged up type veth peer name loose",
        "link add docker0 up type veth peer name inside",
        "link set inside up",
        "address add 198.51.100.7/24 dev unplugged",
        "address add 172.17.0.1/16 dev docker0",
    )
    network.attach(host, network.router, 5)
    host.ip(
        "route del default",
        "route add default via 10.5.0.1 metric 600",
        "route add default via 198.51.100.1 metric 100",
    )
    result = init(host)
    assert "--endpoint 10.5.0.2:51900" in result.stdout and "private address" in result.stderr


def test_it_passes_over_temporary_addresses(network):
    network.near.sysctl("net/ipv6/conf/wan/use_tempaddr", 2)
    network.near.ip(
        "address flush dev wan",
        "address add 2001:db8::2/64 dev wan mngtmpaddr nodad",
        "route replace ::/0 dev wan",
    )
    assert "temporary" in network.near.run("ip", "address").stdout
    assert "[2001:db8::2]:51900" in init(network.near).stdout


def test_with_no_address_it_says_what_to_pass(network):
    result = init(network.add_host("offline"))
    assert "--networks endpoint" in result.stdout and "pass --endpoint" in result.stderr


def test_a_kernel_is_judged_by_what_it_can_do_and_not_by_its_version(network):
    end = daemon.Daemon(network.near)
    init(network.near, *OLD_KERNEL)
    end.start(OLD_KERNEL)
    found = network.near.run(*OLD_KERNEL, FECTUN, "doctor", "--config", end.config, check=False)
    assert "no peers" in found.stdout and "kernel" not in found.stdout


@pytest.mark.parametrize("value", ["device", "routed"])
def test_a_script_may_still_pass_capture(network, value):
    end = daemon.Daemon(network.near)
    end.init("--capture", value)
    assert "capture" not in end.config.read_text() and end.command("check").returncode == 0


def test_two_laptops_with_one_private_address_need_no_options(network):
    first = Site(network, network.near, 4, Ingredients("random ports")).application
    router = network.attach(network.add_host("other"), network.router, 5)
    router.forward()
    router.nft(
        'table ip nat { chain out { type nat hook postrouting priority 100; oifname "wan" masquerade; }; }'
    )
    second = network.attach(network.add_host("second"), router, 11)
    pbx, *laptops = (daemon.Daemon(host) for host in (network.far, first, second))
    line = pbx.init()
    for laptop in laptops:
        pbx.command(*laptop.init()).check_returncode()
        laptop.command(*line).check_returncode()
    daemon.start(pbx, *laptops)
    for laptop, source in zip(laptops, (NEAR[4], "10.5.0.2")):
        with Stream(laptop.host, network.far, FAR[4], echo=True) as call:
            call.wait_until_tunnelled()
        assert {each.received.source[0] for each in call.packets} == {source}


def test_a_new_dhcp_lease_needs_no_edit(network):
    ends = daemon.Daemon(network.near), daemon.Daemon(network.far)
    daemon.introduce(*ends)
    daemon.start(*ends)
    network.near.ip(
        f"address del {NEAR[4]}/24 dev wan",
        "address add 10.1.0.77/24 dev wan",
        "route add default via 10.1.0.1",
    )
    with Stream(network.near, network.far, FAR[4], echo=True) as call:
        call.wait_until_tunnelled()
    assert all(each.echoed for each in call.packets)
