"""Softphones behind NAT, with `networks: endpoint`.

    laptop1, laptop2 (each 10.168.0.2, behind a router of its own), guest
        --- near (masquerades as 10.1.0.2) --- router --- far (the PBX)
"""

import select
import time

import pytest

from lab import daemon
from lab.hosts import wait_for
from lab.network import FAR, NEAR
from lab.softphone import Softphone
from lab.stream import STUN_INDICATION, listen, receive

MASQUERADE = 'table ip nat { chain out { type nat hook postrouting priority 100; oifname "wan" masquerade; }; }'


class Hotel:
    def __init__(self, network):
        self.network = network
        network.near.forward()
        network.near.nft(MASQUERADE)
        self.guest = network.attach(network.add_host("guest"), network.near, 30)
        self.pbx = daemon.Daemon(network.far)
        self.laptops = []
        for number in (1, 2):
            room = network.attach(network.add_host(f"room{number}"), network.near, 30 + number)
            room.forward()
            room.nft(MASQUERADE)
            host = network.attach(network.add_host(f"laptop{number}"), room, 168)
            laptop = daemon.Daemon(host)
            laptop.add_peer(self.pbx, [FAR[4]], endpoint=FAR[4])
            self.pbx.add_peer(laptop, "endpoint")
            self.laptops.append(laptop)
        daemon.start(*self.laptops, self.pbx)


@pytest.fixture(params=[0, 1], ids=["rp0", "rp1"])
def hotel(request, make_network):
    return Hotel(make_network(rp_filter=request.param))


def test_two_peers_and_a_guest_that_all_use_one_port_each_get_their_own_replies(hotel):
    hosts = [laptop.host for laptop in hotel.laptops] + [hotel.guest]
    phones = [listen(host, FAR[4], 10002) for host in hosts]
    server = listen(hotel.network.far, FAR[4], 10000)
    sources = {}

    def all_are_answered():
        names = [host.name.encode() for host in hosts]
        for phone, name in zip(phones, names):
            phone.sendto(name, (FAR[4], 10000))
        for _ in phones:
            while (got := receive(server)).payload.startswith(STUN_INDICATION):
                pass
            sources[got.payload] = got.source
            server.sendto(got.payload, got.source)
        time.sleep(0.03)
        heard = [[] for _ in phones]
        while ready := select.select(phones, [], [], 0)[0]:
            if not (payload := ready[0].recv(100)).startswith(STUN_INDICATION):
                heard[phones.index(ready[0])].append(payload)
        return heard == [[name] for name in names]

    wait_for(lambda: all(all_are_answered() for _ in range(10)), "each phone to hear only itself")
    assert {address for address, _ in sources.values()} == {NEAR[4]}
    assert len(set(sources.values())) == 3

    def both_are_protected():
        assert all_are_answered()
        return all(laptop.peer()["counters"]["packets_delivered"] > 0 for laptop in hotel.laptops)

    wait_for(both_are_protected, "the laptops' replies to take the tunnel")


def test_baresip_calls_work_both_ways(hotel):
    far = hotel.network.far
    hosts = [laptop.host for laptop in hotel.laptops] + [hotel.guest]
    # Like a PBX, sipp sends RTP back to where it came from. baresip would use the private address.
    far.spawn(
        "sipp",
        "-sn",
        "uas",
        "-i",
        FAR[4],
        "-p",
        5060,
        "-mp",
        11000,
        "-rtp_echo",
        "-nostdin",
        log=far.directory / "sipp",
    )
    for host in hosts:
        host.filter("heard", "input", "udp dport 10000-20000 udp length 180 counter")
        Softphone(host, speaks=True).dial(FAR[4])
    for host in hosts:
        wait_for(lambda: host.counters("heard")[0]["packets"] > 50, f"speech at {host.name}")
    for laptop in hotel.laptops:
        for counter in ("packets_sent", "packets_delivered"):
            wait_for(lambda: laptop.peer()["counters"][counter] > 50, f"{counter} to pass 50", 3)
