"""G.711 between GStreamer pipelines, with a jitter buffer that never grows."""

from lab.hosts import wait_for
from lab.phones import PACKET_SECONDS, End, Tape, recording_began, write_speech, write_wav
from lab.stream import listen, receive

BUFFER_MS = 60
RATE = 8000
PORT = 10000
TAP_PORT = 9000  # on the speaker's loopback, for when it began
SAMPLES = f"audio/x-raw,format=S16LE,rate={RATE},channels=1"


class FixedBufferPhones:
    def __init__(self, near: End, far: End) -> None:
        self._near, self._far = near, far
        self._speech = write_speech(near.host.directory / "speech.wav", RATE)
        self._played = far.host.directory / "played.raw"
        self._programs = []
        # A live mixer plays silence where a packet is late, as a sound card would.
        self._programs.append(
            far.host.spawn(
                "gst-launch-1.0",
                *(
                    f"audiotestsrc is-live=true wave=silence samplesperbuffer=80 ! {SAMPLES}"
                    " ! audiomixer name=ear"
                    f" ! filesink sync=true buffer-mode=unbuffered location={self._played}"
                    f" udpsrc port={PORT}"
                    " caps=application/x-rtp,media=audio,clock-rate=8000,encoding-name=PCMU"
                    f" ! rtpjitterbuffer latency={BUFFER_MS} do-lost=true"
                    " ! rtppcmudepay ! mulawdec ! ear."
                ).split(),
                log=far.host.directory / "gstreamer.log",
            )
        )
        wait_for(self._played.exists, "GStreamer to start", 60)

    def _speak(self, speaker: End, listener: End) -> None:
        pipeline = (
            f"filesrc location={self._speech} ! wavparse ! mulawenc"
            " ! rtppcmupay min-ptime=20000000 max-ptime=20000000"
            f" ! multiudpsink clients=127.0.0.1:{TAP_PORT},{listener.address}:{PORT}"
        )
        log = speaker.host.directory / "gstreamer.log"
        self._programs.append(speaker.host.spawn("gst-launch-1.0", *pipeline.split(), log=log))

    def dial(self) -> float:
        self._ear_began = recording_began(self._played, RATE) + PACKET_SECONDS / 2
        self._deaf_ear = listen(self._near.host, self._near.address, PORT)
        with listen(self._near.host, "127.0.0.1", TAP_PORT) as tap:
            tap.settimeout(30)
            self._speak(self._near, self._far)
            self._speak(self._far, self._near)
            self._mouth_began = receive(tap).arrived - PACKET_SECONDS
        return self._mouth_began

    def hang_up(self) -> tuple[Tape, Tape]:
        for program in self._programs:
            program.terminate()
        self._deaf_ear.close()
        heard = write_wav(self._played.with_suffix(".wav"), self._played.read_bytes(), RATE)
        return Tape(self._speech, self._mouth_began), Tape(heard, self._ear_began)
