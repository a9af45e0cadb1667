"""A WebRTC call between two headless Chromiums, each with Opus as Chromium sets it up."""

import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from lab.hosts import Host
from lab.network import RTP_PORTS
from lab.phones import End, Tape, write_speech, write_wav

PAGE = Path(__file__).with_suffix(".html")
FLAGS = """
    --headless=new --disable-gpu --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --disable-extensions --disable-audio-output
    --use-fake-ui-for-media-stream --use-fake-device-for-media-stream
    --autoplay-policy=no-user-gesture-required
    --disable-features=WebRtcHideLocalIpsWithMdns,MediaRouter,AudioServiceSandbox
""".split()
PULL_SECONDS = 0.01  # Chromium takes this much audio at a time, ahead of playing it


class Mailbox(ThreadingHTTPServer):
    """Holds messages by topic, for a page to post and to wait for."""

    def __init__(self, page: Path) -> None:
        super().__init__(("127.0.0.1", 0), Postman)
        self._messages = {"": page.read_bytes(), "favicon.ico": b""}
        self._changed = threading.Condition()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def put(self, topic: str, message: bytes) -> None:
        with self._changed:
            self._messages[topic] = message
            self._changed.notify_all()

    def get(self, topic: str, seconds: float = 90) -> bytes:
        with self._changed:
            if not self._changed.wait_for(lambda: topic in self._messages, seconds):
                raise TimeoutError(f"waited {seconds} s for Chromium's '{topic}'")
            return self._messages[topic]


class Postman(BaseHTTPRequestHandler):
    server: Mailbox

    def do_GET(self) -> None:
        self._reply(self.server.get(self.path[1:], 600))

    def do_POST(self) -> None:
        self.server.put(self.path[1:], self.rfile.read(int(self.headers["Content-Length"])))
        self._reply(b"")

    def _reply(self, body: bytes) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        pass


def open_page(host: Host, page: Path) -> Mailbox:
    """In a Chromium whose microphone has recorded speech."""
    with host.entered():
        mailbox = Mailbox(page)
    speech = write_speech(host.directory / "speech.wav", 48000)
    host.spawn(
        "env",
        f"HOME={host.directory}",
        "chromium",
        *FLAGS,
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        f"--use-file-for-fake-audio-capture={speech}",
        f"--user-data-dir={host.directory / 'chromium'}",
        f"http://127.0.0.1:{mailbox.server_port}/",
        log=host.directory / "chromium.log",
    )
    return mailbox


class Browser:
    def __init__(self, end: End) -> None:
        self._end = end
        end.host.sysctl("net/ipv4/ip_local_port_range", RTP_PORTS.replace("-", " "))
        self.mailbox = open_page(end.host, PAGE)

    def description(self) -> bytes:
        """With one candidate, so that the call takes the path that is being measured."""
        return b"".join(
            line
            for line in self.mailbox.get("description").splitlines(keepends=True)
            if not line.startswith(b"a=candidate")
            or (b" udp " in line and f" {self._end.address} ".encode() in line)
        )

    def close(self) -> Tape:
        self.mailbox.put("over", b"")
        samples, timing = self.mailbox.get("samples"), json.loads(self.mailbox.get("format"))
        self.mailbox.shutdown()
        self.mailbox.server_close()
        file = write_wav(self._end.host.directory / "tape.wav", samples, timing["rate"])
        return Tape(file, timing["began"])


class BrowserPhones:
    def __init__(self, near: End, far: End) -> None:
        self._caller, self._callee = Browser(near), Browser(far)
        for browser in (self._caller, self._callee):
            browser.mailbox.get("ready")

    def dial(self) -> float:
        self._callee.mailbox.put("role", b"answer")
        self._caller.mailbox.put("role", b"dial")
        self._callee.mailbox.put("peer", self._caller.description())
        self._caller.mailbox.put("peer", self._callee.description())
        return float(self._caller.mailbox.get("began"))

    def hang_up(self) -> tuple[Tape, Tape]:
        heard, said = self._callee.close(), self._caller.close()
        return said, Tape(heard.file, heard.began + PULL_SECONDS)
