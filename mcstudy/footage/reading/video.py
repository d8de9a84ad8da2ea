"""The frames of a video, or of anything else that FFmpeg knows."""

from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mcstudy.common.warnings import warn
from mcstudy.footage.reading.formats import (
    damaged,
    ends_early,
    format_of,
    needs_extra,
    not_read,
    reading,
)
from mcstudy.footage.reading.stack import check_size
from mcstudy.footage.reading.video_clock import VideoClock, choose_clock
from mcstudy.footage.reading.video_packets import Decoding, stamp_of

_RATELESS = ("asf", "flv", "gif")  # FFmpeg guesses their rate, or else gives that of their clock.
_DRAWN_TEXT = ("tty", "bin", "xbin", "idf", "adf")  # FFmpeg would film the letters of a text.


def video_frames(path: Path) -> Generator[tuple[int, np.ndarray], None, None]:
    """Yield each frame in grey, numbered by its time, so that a dropped frame is a gap."""
    is_named_video = format_of(path) != "unknown"
    try:
        import av
    except ImportError:
        if is_named_video:
            raise needs_extra(path, "video", "video") from None
        raise not_read(path, 'without the "video" extra, this file') from None
    with reading(path), path.open("rb") as file:
        try:
            container = _open(file)
        except (av.FFmpegError, OSError):
            if is_named_video:
                raise
            raise not_read(path) from None
        with container:
            if not container.streams.video or container.format.name in _DRAWN_TEXT:
                raise damaged(path, "it has no video") if is_named_video else not_read(path)
            yield from _numbered(path, container, is_named_video)


def _open(file: BinaryIO) -> Any:
    import av

    # A playlist in the guise of a video must not make us open other files or addresses.
    return av.open(file, "r", options={"protocol_whitelist": "none"})


def _numbered(path: Path, container: Any, is_named_video: bool) -> Iterator[tuple[int, np.ndarray]]:
    stream = container.streams.video[0]
    if (codec := stream.codec_context) is None:
        raise not_read(path, "the video in it")
    if not is_named_video and not codec.width:
        raise not_read(path)
    check_size(path, codec.height, codec.width)
    clock = _clock(path, container)
    decoding, good, has_warned = Decoding(path, container, clock.period), 0, False
    for stamp, frame in decoding:
        number, good = clock.advance(stamp), good + 1
        if good == 1 and _waits_for_sound(container):
            clock.skip_pause()
        if clock.problem and not has_warned:
            has_warned = True
            warn(
                f"{path} has time stamps that {clock.problem} its rate of "
                f"{float(1 / (clock.period * stream.time_base)):.5g} frames a second. Frames are "
                "numbered by that rate, so velocities may be wrong. If none was dropped, export "
                "them as TIFF."
            )
        kind = frame.format
        deep = (kind.bits_per_pixel if kind.is_bayer else kind.components[0].bits) > 8
        yield number, frame.to_ndarray(format="gray16le" if deep else "gray")
    if not good and not is_named_video:
        raise not_read(path)
    if decoding.is_cut:
        ends_early(path, good, stream.frames)


def _waits_for_sound(container: Any) -> bool:
    """An AVI cannot start late, so it holds its first frame while a sound's decoder warms up."""
    codecs = (each.codec_context for each in container.streams.audio)
    is_compressed = any(codec and not codec.name.startswith("pcm") for codec in codecs)
    return is_compressed and container.format.name == "avi"


def _clock(path: Path, container: Any) -> VideoClock:
    stream = container.streams.video[0]
    if container.format.name == "mxf" or not stream.time_base:  # MXF has no way to skip a frame.
        return VideoClock(Fraction(0))
    rates = [stream.guessed_rate or stream.average_rate, stream.codec_context.framerate]
    is_rateless = container.format.name in _RATELESS or not stream.average_rate
    if is_rateless and rates[0] == 1 / stream.time_base:
        del rates[0]
    with closing(_stamps(path)) as stamps:
        return choose_clock([1 / (rate * stream.time_base) for rate in rates if rate], stamps)


def _stamps(path: Path) -> Generator[int | None, None, None]:
    """Look ahead at the packets' stamps, without decoding."""
    import av

    with path.open("rb") as file, _open(file) as container, suppress(av.FFmpegError, OSError):
        for packet in container.demux(container.streams.video[0]):
            if packet.size:
                yield stamp_of(packet, container.format.name)
