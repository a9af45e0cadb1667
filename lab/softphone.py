"""Unmodified baresip, headless, speaking recorded speech."""

import random
import subprocess
from pathlib import Path
from typing import Optional, Sequence

from lab.hosts import Host, wait_for
from lab.network import RTP_PORTS
from lab.phones import PACKET_SECONDS, End, Tape, recording_began, write_speech

RATES = {"PCMU": 8000, "opus": 48000}
WAV_HEADER = 44
# Opus adds its FEC only to speech, and only when it is told to expect losses.
OPUS_FEC = ("opus_inbandfec yes", "opus_packet_loss 10")


def bursty_trace(seconds: float, loss: float = 0.08, burst: float = 4, seed: int = 1) -> bytes:
    """A byte for each 10 ms slot, lost in bursts of `burst` slots on average."""
    dice = random.Random(seed)
    slots = [False]
    while len(slots) < seconds * 100:
        slots.append(dice.random() < (1 - 1 / burst if slots[-1] else loss / burst / (1 - loss)))
    return bytes(slots)


class Softphone:
    def __init__(
        self,
        host: Host,
        codec: str = "PCMU",
        speaks: bool = False,
        registrar: str = "",
        interface: str = "wan",
        settings: Sequence[str] = (),
        line: int = 0,
        stun_server: str = "",
    ) -> None:
        """One that does not speak answers by itself, and sends back what it plays.

        Several on one host each need a `line` of their own.
        """
        self.host = host
        self.directory = host.directory / f"phone{line or ''}"
        self.directory.mkdir()
        self.log_file = self.directory / "log"
        self.process: Optional[subprocess.Popen[str]] = None
        rate = self.rate = RATES[codec]
        speech = self.directory / "speech.wav"
        if speaks:
            write_speech(speech, rate)
        modules = ["g711" if codec == "PCMU" else "opus", "aufile", "aubridge", "sndfile"]
        modules += ["stun"] * bool(stun_server)
        (self.directory / "config").write_text(
            "\n".join(
                [
                    "module_path /usr/lib/baresip/modules",
                    f"sip_listen 0.0.0.0:{5060 + 10 * line}",
                    f"net_interface {interface}",
                    "dns_server 127.0.0.1:53",
                    f"rtp_ports {RTP_PORTS}",
                    "jitter_buffer_delay 5-10",
                    "opus_stereo no",
                    "opus_sprop_stereo no",
                    *settings,
                    f"audio_source {f'aufile,{speech}' if speaks else 'aubridge,loop'}",
                    "audio_player aubridge,loop",
                    "audio_alert aubridge,alert",
                    f"snd_path {self.directory}",
                    *(f"module {module}.so" for module in modules),
                    "module_app account.so",
                    "module_app menu.so",
                    "",
                ]
            )
        )
        (self.directory / "accounts").write_text(
            (
                f"<sip:{host.name}@{registrar}>;regint=600"
                if registrar
                else "<sip:phone@localhost>;regint=0"
            )
            + (f";medianat=stun;stunserver=stun:{stun_server}" if stun_server else "")
            + f";answermode=auto;audio_codecs={codec}/{rate}/1\n"
        )

    def start(self, *options: str) -> "Softphone":
        self.process = self.host.spawn(
            "stdbuf", "-oL", "baresip", "-4", "-f", self.directory, *options, log=self.log_file
        )
        self.wait_for("baresip is ready")
        return self

    def dial(self, address: str, user: str = "phone") -> None:
        self.start("-e", f"/dial sip:{user}@{address}")
        self.wait_for("Call established")

    def wait_for(self, words: str) -> None:
        wait_for(
            lambda: words in self.log_file.read_text(errors="replace"), f"baresip to say {words}"
        )

    def hang_up(self) -> None:
        assert self.process
        self.process.terminate()
        self.process.wait(40)

    def recording(self) -> Path:
        """What it sent: for one that answers, what it played. Its `dec` dump would hide the gaps."""
        return wait_for(lambda: next(self.directory.glob("dump-*-enc.wav"), None), "a recording")


class RecordedCall:
    """The callee has started, and the caller speaks."""

    def __init__(
        self, caller: Softphone, callee: Softphone, address: str, user: str = "phone"
    ) -> None:
        self._caller, self._callee = caller, callee
        self._number = address, user

    def dial(self) -> float:
        self._caller.dial(*self._number)
        self._said, self._heard = (
            Tape(phone.recording(), recording_began(phone.recording(), phone.rate, WAV_HEADER))
            for phone in (self._caller, self._callee)
        )
        # A frame is written as it starts to play, not once it has been captured.
        self._heard.began += PACKET_SECONDS
        return self._said.began

    def hang_up(self) -> tuple[Tape, Tape]:
        self._caller.hang_up()
        self._callee.hang_up()
        return self._said, self._heard


class Softphones(RecordedCall):
    def __init__(self, near: End, far: End, codec: str = "PCMU", own_fec: bool = False) -> None:
        settings = ("opus_application voip", "opus_bitrate 32000", *(OPUS_FEC if own_fec else ()))
        callee = Softphone(far.host, codec, interface=far.address, settings=settings).start()
        caller = Softphone(near.host, codec, True, interface=near.address, settings=settings)
        super().__init__(caller, callee, far.address)
