"""H.264 from GStreamer, and a fast flow, through real daemons at 80 ms one way."""

import pytest

from bench import contenders, video
from lab.softphone import bursty_trace


@pytest.mark.long
@pytest.mark.parametrize("flow", [video.steady, video.h264(1000)], ids=["5 ms", "H.264"])
def test_far_less_is_lost_than_directly(flow, figure):
    trace = bursty_trace(30, 0.15, 5)
    direct, protected = (
        video.measure(flow, contender, trace)["loss"]
        for contender in (contenders.direct, contenders.fectun())
    )
    figure("loss over that of the direct path", protected / direct)
    assert direct > 0.1 and protected < 0.6 * direct
