"""A recording, wherever it comes from, as numbered grey frames of one size."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.footage.reading.decoders import (
    Stack,
    array_stack,
    check_size,
    is_stack,
    open_stack,
    video_frames,
)
from mcstudy.footage.reading.files import frame_numbers, list_frames

_SAMPLE_FRAMES = 8
_SAMPLE_PIXELS = 2**20  # Three frames, at least.
_LUMINANCE = np.array([0.2125, 0.7154, 0.0721], np.float32)

Raw = tuple[int, str, Any]  # A frame's number, its name in messages, and its pixels.


class Recording(NamedTuple):
    name: str
    length: int | None  # Unknown for a stream.
    sample: list[np.ndarray]  # A few frames: from all through it, or from the start of a stream.
    frames: Iterator[tuple[int, np.ndarray]]


class Greys:
    """Turns frames grey, and holds them to the size and the depth of the first."""

    def __init__(self) -> None:
        self._first: tuple[str, tuple[int, ...], np.dtype] | None = None

    def __call__(self, name: str, pixels: Any) -> np.ndarray:
        frame = np.asarray(pixels)
        shaped = frame.ndim == 2 or (frame.ndim == 3 and frame.shape[2] <= 4)
        if frame.dtype.kind not in "buif" or not shaped:
            raise InputError(
                f"{name} is not an image: it holds {frame.dtype} in the shape {frame.shape}. "
                "Give real numbers as (row, column) or (row, column, colour)."
            )
        check_size(name, *frame.shape[:2])
        self._first = first, shape, dtype = self._first or (name, frame.shape[:2], frame.dtype)
        if frame.shape[:2] != shape:
            raise InputError(
                f"{name} is {frame.shape[1]} × {frame.shape[0]} pixels, but {first} is "
                f"{shape[1]} × {shape[0]}. All frames must have one size."
            )
        if frame.dtype.char != dtype.char and "u" in (frame.dtype.kind, dtype.kind):
            raise InputError(
                f"{name} holds {frame.dtype}, but {first} holds {dtype}. "
                "All frames must have one bit depth."
            )
        return _grey(frame * np.uint8(255) if frame.dtype == bool else frame)


def _grey(frame: np.ndarray) -> np.ndarray:
    if frame.ndim == 2:
        return frame
    if frame.shape[2] < 3:  # Grey, perhaps with opacity.
        return frame[..., 0]
    red, green, blue = (frame[..., colour] for colour in range(3))
    if np.array_equal(red, green) and np.array_equal(green, blue):
        return green
    return _LUMINANCE[0] * red + _LUMINANCE[1] * green + _LUMINANCE[2] * blue


@contextmanager
def open_recording(footage: Any) -> Iterator[Recording]:
    """Open a file, a folder, a glob, a list of files, an array, or any iterable of frames."""
    with ExitStack() as resources:
        if isinstance(footage, str | os.PathLike):
            yield _from_path(os.path.expanduser(footage), resources)
        elif (
            isinstance(footage, Sequence) and footage and isinstance(footage[0], str | os.PathLike)
        ):
            yield _from_files(f"{footage[0]} ...", [Path(each) for each in footage], resources)
        elif hasattr(footage, "__array__"):
            yield _from_stack("the array", array_stack("the array", np.asarray(footage)))
        elif isinstance(footage, Iterable):
            yield _streamed("the frames", ((k, f"frame {k}", f) for k, f in enumerate(footage)))
        else:
            raise InputError(f"Footage is a path, an array or some frames, not {footage!r}.")


def _from_path(name: str, resources: ExitStack) -> Recording:
    path = Path(name)
    if not os.path.isfile(name):
        return _from_files(name, list_frames(name), resources)
    if is_stack(path):
        return _from_stack(name, open_stack(path, resources))
    frames = resources.enter_context(closing(video_frames(path)))
    return _streamed(name, ((k, f"frame {k} of {name}", frame) for k, frame in frames))


def _from_stack(name: str, stack: Stack) -> Recording:
    return _indexed(name, stack.length, lambda k: (k, f"frame {k} of {name}", stack.read(k)))


def _from_files(name: str, files: list[Path], resources: ExitStack) -> Recording:
    if open_stack(files[0], resources).length > 1:
        return _streamed(name, _joined(files))
    numbers = frame_numbers(files)

    def read(index: int) -> Raw:
        with ExitStack() as opened:
            stack = open_stack(files[index], opened)
            if stack.length != 1:
                raise InputError(
                    f"{files[index]} has {stack.length} frames, but {files[0]} has one."
                )
            return numbers[index], str(files[index]), stack.read(0)

    return _indexed(name, len(files), read)


def _joined(files: list[Path]) -> Iterator[Raw]:
    """Read stacks one after another, as cameras write them when a file is full."""
    numbers = itertools.count()
    for path in files:
        with ExitStack() as opened:
            stack = open_stack(path, opened)
            for index in range(stack.length):
                yield next(numbers), f"frame {index} of {path}", stack.read(index)


def _indexed(name: str, length: int, read: Callable[[int], Raw]) -> Recording:
    grey = Greys()
    # Any first few of these lie far apart.
    spread = list(dict.fromkeys(length * k // 8 for k in (0, 4, 6, 2, 7, 3, 5, 1) if length))
    known = dict(zip(spread, _take_sample(name, map(read, spread), grey), strict=False))
    frames = (known.get(index) or _greyed(read(index), grey) for index in range(length))
    return Recording(name, length, [frame for _, frame in known.values()], frames)


def _streamed(name: str, raws: Iterator[Raw]) -> Recording:
    grey = Greys()
    # A camera may hand over the same buffer again and again.
    start = _take_sample(name, ((k, label, np.array(frame)) for k, label, frame in raws), grey)
    frames = itertools.chain(start, (_greyed(raw, grey) for raw in raws))
    return Recording(name, None, [frame for _, frame in start], frames)


def _greyed(raw: Raw, grey: Greys) -> tuple[int, np.ndarray]:
    return raw[0], grey(*raw[1:])


def _take_sample(name: str, raws: Iterator[Raw], grey: Greys) -> list[tuple[int, np.ndarray]]:
    sample = []
    for raw in raws:
        sample.append(_greyed(raw, grey))
        if len(sample) >= np.clip(_SAMPLE_PIXELS // sample[0][1].size, 3, _SAMPLE_FRAMES):
            break
    if not sample:
        raise InputError(f"There are no frames in {name}.")
    return sample
