"""The frames of one file: a TIFF, a picture, a NumPy array or a video."""

import logging
import math
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.common.progress import Relay
from mcstudy.footage.reading.files import PICTURE_SUFFIXES, TIFF_SUFFIXES

MOST_PIXELS = 2**26


class Stack(NamedTuple):
    """Frames that can be read in any order."""

    length: int
    read: Callable[[int], np.ndarray]


def check_size(name: object, height: int, width: int) -> None:
    if height * width > MOST_PIXELS:
        raise InputError(
            f"{name}: a frame of {width:,} × {height:,} pixels is beyond the limit of "
            f"{MOST_PIXELS:,} (8192 × 8192). Crop or bin it."
        )
    if min(height, width) < 3:
        raise InputError(f"{name}: a frame of {width} × {height} pixels is too small for a spot.")


def is_stack(path: Path) -> bool:
    return path.suffix.lower() in (*TIFF_SUFFIXES, *PICTURE_SUFFIXES, ".npy")


def open_stack(path: Path, resources: ExitStack) -> Stack:
    """Open a file of one or more frames. ``resources`` closes it."""
    suffix = path.suffix.lower()
    with _reading(path):
        if suffix in TIFF_SUFFIXES:
            stack = _tiff_stack(path, resources)
        elif suffix == ".npy":
            stack = array_stack(path, np.load(path, mmap_mode="r", allow_pickle=False))
        else:
            stack = _picture_stack(path, resources)

    def read(index: int) -> np.ndarray:
        with _reading(path):
            return stack.read(index)

    return Stack(stack.length, read)


def array_stack(name: object, array: np.ndarray) -> Stack:
    """A last axis of 3 or 4 is colour."""
    colour = array.ndim == 4 or (array.ndim == 3 and array.shape[-1] in (1, 3, 4))
    if array.ndim - colour not in (2, 3) or (colour and array.shape[-1] > 4):
        raise InputError(
            f"{name} has the shape {array.shape}. Give (frame, row, column), or (row, column) for "
            "one frame; colour goes in a last axis."
        )
    frames = array if array.ndim - colour == 3 else array[None]
    check_size(name, *frames.shape[1:3])
    return Stack(len(frames), frames.__getitem__)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Decoders fail in many ways, and tifffile only logs that a file ends early."""
    faults: list[str] = []
    relay, log = Relay(faults.append), logging.getLogger("tifffile")
    relay.setLevel(logging.ERROR)
    log.addHandler(relay)
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except Exception as error:
        if "imagecodecs" in str(error):
            raise InputError(f"{path} needs a decoder: pip install imagecodecs") from None
        faults.append(str(getattr(error, "strerror", None) or error))
    finally:
        log.removeHandler(relay)
    if faults:
        raise _damaged(path, faults[0])


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is truncated, damaged or not footage ({cause.rstrip('.')}). Save it again."
    )


def _tiff_stack(path: Path, resources: ExitStack) -> Stack:
    import tifffile

    file = resources.enter_context(tifffile.TiffFile(path))
    pages: Any = file.pages
    first, count = pages.first, len(pages)
    check_size(path, first.imagelength, first.imagewidth)
    if file.is_imagej or file.is_ome or file.is_stk or (file.is_shaped and count == 1):
        series = file.series[0]
        sizes = dict(zip(series.axes, series.shape, strict=True))
        if sum(size > 1 for axis, size in sizes.items() if axis not in "YXS") > 1:
            raise InputError(f"{path} has the axes {sizes}. Export one channel of one plane.")
        if count == 1 and series.size > first.size:  # One page's tags stand for all frames.
            return array_stack(path, tifffile.memmap(path, mode="r").squeeze())
        if count == 1 and first.axes == "SYX" and file.is_shaped:
            return array_stack(path, first.asarray())  # Three or four frames, saved as colours.

    def read(index: int) -> np.ndarray:
        page = pages[index]
        check_size(path, page.keyframe.imagelength, page.keyframe.imagewidth)
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > file.filehandle.size:
            raise _damaged(path, f"it ends within frame {index}")
        return _tiff_pixels(path, index, page)

    return Stack(count, read)


def _tiff_pixels(path: Path, index: int, page: Any) -> np.ndarray:
    try:
        pixels = page.asarray()
    except (ValueError, ImportError) as error:
        if "imagecodecs" not in str(error):
            raise
        with ExitStack() as resources:  # Pillow knows LZW and JPEG.
            return _picture_stack(path, resources).read(index)
    return np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels


def _picture_stack(path: Path, resources: ExitStack) -> Stack:
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            picture = resources.enter_context(Image.open(path))
    except Image.DecompressionBombError:
        raise InputError(
            f"{path}: its frame is beyond the limit of {MOST_PIXELS:,} pixels. Crop or bin it."
        ) from None
    check_size(path, picture.height, picture.width)

    def read(index: int) -> np.ndarray:
        picture.seek(index)
        plain = picture.mode in ("L", "LA", "RGB", "RGBA", "F") or picture.mode.startswith("I")
        return np.asarray(picture if plain else picture.convert("RGB"))

    return Stack(getattr(picture, "n_frames", 1), read)


def video_frames(path: Path) -> Generator[tuple[int, np.ndarray], None, None]:
    """Yield each frame in grey, numbered by its time, so that a dropped frame is a gap."""
    try:
        import av
    except ImportError:
        raise InputError(
            f'{path}: reading video needs the "video" extra: '
            'pip install ".[video]" in the source folder.'
        ) from None
    # A playlist in the guise of a video must not make us open other files or addresses.
    options = {"protocol_whitelist": "none"}
    with _reading(path), path.open("rb") as file, av.open(file, "r", options=options) as container:
        if not container.streams.video:
            raise _damaged(path, "it has no video")
        stream = container.streams.video[0]
        check_size(path, stream.height, stream.width)
        rate = float(stream.guessed_rate or stream.average_rate or 0)
        number, time, packets = -1, math.nan, 0
        for packet in container.demux(stream):
            if packet.is_corrupt:
                raise _damaged(path, f"after frame {number}")
            packets += packet.size > 0
            for frame in packet.decode():
                before, time = time, math.nan if frame.time is None else frame.time
                number += round(gap) if (gap := (time - before) * rate) > 1 else 1
                deep = frame.format.components[0].bits > 8
                yield number, frame.to_ndarray(format="gray16le" if deep else "gray")
        promised = stream.frames or _frames_in(container, rate)
        if max(packets, number + 1) < promised:
            raise _damaged(path, f"it has {packets} of its {promised} frames")


def _frames_in(container: Any, rate: float) -> int:
    """Return the least count that the stated duration allows, where no sound track can pad it."""
    if len(container.streams) > 1 or not container.duration:
        return 0
    return math.floor((container.duration - max(container.start_time or 0, 0)) * 1e-6 * rate) - 1
