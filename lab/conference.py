"""Video calls from headless Chromium, judged by its own statistics of what it played."""

import json
import time
import urllib.request
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Optional

from lab.browser import open_page
from lab.hosts import Host, wait_for

Json = dict[str, Any]
PAGE = Path(__file__).with_suffix(".html")
SAMPLE_RATE = 48000


@dataclass
class Report:
    """Running totals, but for the last two."""

    audio_packets: int
    audio_lost: int
    seconds: float
    concealed_seconds: float
    frames: int
    frozen_seconds: float
    path_changes: int
    remote_port: int  # 0 until ICE has chosen. Chromium may hide the address
    ice_states: list[str]

    def since(self, earlier: "Report") -> "Report":
        totals = list(vars(self))[:-2]
        return Report(
            **{name: getattr(self, name) - getattr(earlier, name) for name in totals},
            remote_port=self.remote_port,
            ice_states=self.ice_states[len(earlier.ice_states) :],
        )


class Participant:
    def __init__(self, host: Host, **configuration: Any) -> None:
        """`configuration` is RTCPeerConnection's."""
        self._mailbox = open_page(host, PAGE)
        self._reports = 0
        self._put("configuration", configuration)

    def _put(self, topic: str, message: Optional[Json]) -> None:
        self._mailbox.put(topic, json.dumps(message).encode())

    def describe(self, offer: Optional[Json] = None) -> Json:
        """Its answer to that, or else its offer."""
        self._put("offer", offer)
        description: Json = json.loads(self._mailbox.get("description"))
        return description

    def accept(self, answer: Json) -> None:
        self._put("answer", answer)

    def wait_for_media(self) -> None:
        wait_for(lambda: self.report().frames > 40 and self.report().audio_packets, "media", 60)

    def report(self) -> Report:
        self._put(f"ask{self._reports}", None)
        message = json.loads(self._mailbox.get(f"report{self._reports}"))
        self._reports += 1

        def first(**wanted: Any) -> Json:
            return next((each for each in message["stats"] if wanted.items() <= each.items()), {})

        audio, video = (first(type="inbound-rtp", kind=kind) for kind in ("audio", "video"))
        transport = first(type="transport")
        pair = first(id=transport.get("selectedCandidatePairId"))
        return Report(
            audio.get("packetsReceived", 0),
            audio.get("packetsLost", 0),
            audio.get("totalSamplesReceived", 0) / SAMPLE_RATE,
            audio.get("concealedSamples", 0) / SAMPLE_RATE,
            video.get("framesDecoded", 0),
            video.get("totalFreezesDuration", 0) + video.get("totalPausesDuration", 0),
            transport.get("selectedCandidatePairChanges", 0),
            first(id=pair.get("remoteCandidateId")).get("port", 0),
            message["states"],
        )


class JanusEcho:
    """Janus's echo test, which sends a participant's audio and video back."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._session = f"/{self._ask('', janus='create')['data']['id']}"
        handle = self._ask(self._session, janus="attach", plugin="janus.plugin.echotest")
        self._handle = f"{self._session}/{handle['data']['id']}"

    def _ask(self, path: str, **request: Any) -> Json:
        body = json.dumps({"transaction": str(time.time()), **request}).encode()
        with self._host.entered():
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(
                f"http://127.0.0.1:8088/janus{path}", body if request else None
            ) as got:
                reply: Json = json.load(got)
        return reply

    def describe(self, offer: Json) -> Json:
        """The session ends after a minute."""
        wants = {"audio": True, "video": True}
        self._ask(self._handle, janus="message", body=wants, jsep={**offer, "trickle": False})
        answer: Json = wait_for(lambda: self._ask(self._session).get("jsep"), "Janus's answer")
        return answer
