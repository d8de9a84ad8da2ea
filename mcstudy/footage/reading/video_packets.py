"""Decoding a video's packets into stamped frames, and telling whether the file was cut off."""

import itertools
from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

from mcstudy.footage.reading.video_clock import REORDERED

# These containers say when to decode a frame. When to show it is FFmpeg's guess, and often wrong.
_STAMPED_IN_TURN = ("avi", "asf", "mxf")
_MATROSKA = "matroska,webm"
_STATING_DURATION = (_MATROSKA, "flv", "mxf", "nut")  # That of others may be an estimate.


def stamp_of(packet: Any, format_name: str) -> int | None:
    """Return the time that a packet's container really states."""
    return packet.dts if format_name in _STAMPED_IN_TURN else packet.pts


class Decoding:
    """Yields (stamp, frame) in the order of showing. ``period`` is a frame's length in ticks."""

    def __init__(self, path: Path, container: Any, period: Fraction) -> None:
        self.is_cut = False  # Known once all frames are out.
        self._path, self._container, self._period = path, container, period
        self._stream, self._format = container.streams.video[0], container.format.name
        self._count = self._latest = 0  # The packets read, and their greatest stamp.

    def __iter__(self) -> Iterator[tuple[int | None, Any]]:
        import av

        in_turn = self._format in _STAMPED_IN_TURN
        ready: deque[Any] = deque()
        try:
            for packet in self._packets():
                ready += self._decode(packet)
                # A decoder that reorders runs as many packets late as their stamps run early, so
                # a frame takes the stamp of the packet that lets it out. Bursts are spread out.
                if in_turn and ready:
                    yield packet.dts, ready.popleft()
                while len(ready) > (REORDERED if in_turn else 0):
                    frame = ready.popleft()
                    yield None if in_turn else frame.pts, frame
                if self.is_cut:
                    break
            else:  # The decoder may still hold intact frames, even from before a broken packet.
                self.is_cut = self.is_cut or self._falls_short()
                ready += self._decode(None)
        except (av.FFmpegError, OSError):
            self.is_cut = True
        for frame in ready:
            stamp = None if in_turn else frame.pts
            if stamp is None and self.is_cut:  # Frames that belong before it may be lost.
                break
            yield stamp, frame

    def _packets(self) -> Iterator[Any]:
        for packet in self._container.demux(self._stream):
            if packet.is_corrupt:
                self.is_cut = True
                return
            if packet.size:
                stamp = stamp_of(packet, self._format)
                self._count, self._latest = self._count + 1, max(self._latest, stamp or 0)
                yield packet

    def _decode(self, packet: Any) -> list[Any]:
        frames = self._stream.decode(packet)
        intact = list(itertools.takewhile(lambda frame: not frame.is_corrupt, frames))
        self.is_cut |= len(intact) < len(frames)
        return intact

    def _falls_short(self) -> bool:
        """Compare what was read with the bytes, the frames or the time that the file states."""
        container, stream, period = self._container, self._stream, max(float(self._period), 1)
        if stated_size := {"asf": _asf_size, _MATROSKA: _matroska_size}.get(self._format):
            with self._path.open("rb") as file:
                if stated_size(file) > self._path.stat().st_size:
                    return True
        if stream.frames and self._format == "avi":  # It counts ticks, and so dropped frames too.
            return bool(self._latest + period < stream.frames)
        if stream.frames:  # A trimmed MP4 counts frames that its index leaves out.
            indexed = len(getattr(stream, "index_entries", ())) if "mp4" in self._format else 0
            return bool(self._count < (indexed or stream.frames))
        if self._format not in _STATING_DURATION or len(container.streams) > 1:
            return False  # A sound track may outlast the video.
        reached = self._latest + 2 * period + 1
        return bool(reached * stream.time_base * 10**6 <= (container.duration or 0))


def _asf_size(file: BinaryIO) -> int:
    """The first two objects are the header and the data. Each gives its size at its byte 16."""
    end = 0
    for _ in range(2):
        file.seek(end + 16)
        end += int.from_bytes(file.read(8), "little")
    return end


def _matroska_size(file: BinaryIO) -> int:
    """The first two elements are the header and all the rest. Each gives its size at its byte 4.

    The first set bit tells a size's length. All bits set means that a live writer left it open.
    """
    end = 0
    for _ in range(2):
        file.seek(end + 4)
        field = file.read(8).ljust(8, b"\0")
        length = min(9 - field[0].bit_length(), 8)
        unknown = 2 ** (7 * length) - 1
        size = int.from_bytes(field[:length]) & unknown
        if size == unknown:
            return 0
        end += 4 + length + size
    return end
