"""Real H.264 from GStreamer between lab hosts, with a record of each frame's fate."""

import select
import threading
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from lab.hosts import Host, wait_for
from lab.stream import STUN_INDICATION, Datagram, listen, receive

PORT = 10000
TAP_PORT = 9000  # on the sender's loopback, for what it sent and when


@dataclass
class Frame:
    sent: float  # by time.time()
    size: int
    delay: float  # of its last packet to arrive; infinite if one is missing


class Video:
    """Sends 30 frames a second over RTP, between `with` and its end."""

    def __init__(self, sender: Host, receiver: Host, address: str, kbps: int = 1000) -> None:
        self._sockets = [listen(sender, "127.0.0.1", TAP_PORT), listen(receiver, address, PORT)]
        self._sent: list[Datagram] = []
        self._received: list[Datagram] = []
        self._listening = True
        self._thread = threading.Thread(target=self._listen, daemon=True)
        # Noise takes whatever rate it is given.
        pipeline = (
            "videotestsrc is-live=true pattern=snow"
            " ! video/x-raw,format=I420,width=320,height=240,framerate=30/1"
            f" ! x264enc tune=zerolatency speed-preset=ultrafast threads=1 bitrate={kbps} key-int-max=60"
            " ! rtph264pay mtu=1200 config-interval=-1"
            f" ! multiudpsink sync=false clients=127.0.0.1:{TAP_PORT},{address}:{PORT}"
        )
        self._sender = sender
        self._command = ["gst-launch-1.0", *pipeline.split()]

    def __enter__(self) -> "Video":
        self._thread.start()
        log = self._sender.directory / "gstreamer.log"
        self._encoder = self._sender.spawn(*self._command, log=log)
        wait_for(lambda: self._received, "the video to start", 60)
        return self

    def __exit__(self, *_: Any) -> None:
        self._encoder.terminate()
        time.sleep(0.5)
        self._listening = False
        self._thread.join()
        for udp in self._sockets:
            udp.close()

    def _listen(self) -> None:
        while self._listening:
            for udp in select.select(self._sockets, [], [], 0.1)[0]:
                datagram = receive(udp)
                if not datagram.payload.startswith(STUN_INDICATION):
                    (self._sent if udp is self._sockets[0] else self._received).append(datagram)

    @property
    def faulty(self) -> int:
        """Packets that arrived doubled or corrupt."""
        intact = {each.payload for each in self._received} & {each.payload for each in self._sent}
        return len(self._received) - len(intact)

    def frames(self, start: float, end: float) -> list[Frame]:
        """Those sent between these times, by time.time()."""
        arrivals = {each.payload: each.arrived for each in self._received}
        by_timestamp: dict[bytes, list[Datagram]] = defaultdict(list)
        for each in self._sent:
            by_timestamp[each.payload[4:8]].append(each)
        return [
            Frame(
                packets[0].arrived,
                sum(len(each.payload) for each in packets),
                max(arrivals.get(each.payload, float("inf")) - each.arrived for each in packets),
            )
            for packets in by_timestamp.values()
            if start <= packets[0].arrived < end
        ]
