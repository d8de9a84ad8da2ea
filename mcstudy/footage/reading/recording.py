"""A recording, wherever it comes from, as numbered grey frames of one size."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.footage.reading.decoders import open_stack
from mcstudy.footage.reading.files import list_frames
from mcstudy.footage.reading.formats import format_of, not_read
from mcstudy.footage.reading.numbering import check_order, check_parts, frame_numbers
from mcstudy.footage.reading.stack import Stack, array_stack, check_size
from mcstudy.footage.reading.video import video_frames
from mcstudy.tracking.locating.locator import sample_places, sample_size

ALL_FRAMES = range(2**62)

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
def open_recording(footage: Any, wanted: range = ALL_FRAMES) -> Iterator[Recording]:
    """Open a file, a folder, a glob, a list of files, an array, or any iterable of frames.

    Only the frames whose numbers are ``wanted`` are given, and sampled.
    """
    with ExitStack() as resources:
        if isinstance(footage, str | os.PathLike):
            yield _from_path(os.path.expanduser(footage), wanted, resources)
        elif (
            isinstance(footage, Sequence) and footage and isinstance(footage[0], str | os.PathLike)
        ):
            name, files = f"{footage[0]} ...", list(map(Path, footage))
            check_order(name, files)
            yield _from_files(name, files, wanted, resources)
        elif hasattr(footage, "__array__"):
            yield _from_stack("the array", array_stack("the array", np.asarray(footage)), wanted)
        elif isinstance(footage, Iterable):
            raws = ((k, f"frame {k}", frame) for k, frame in enumerate(footage))
            yield _streamed("the frames", raws, wanted)
        else:
            raise InputError(f"Footage is a path, an array or some frames, not {footage!r}.")


def none_wanted(name: object, wanted: range, first: int, last: int) -> InputError:
    stop = "" if wanted.stop == ALL_FRAMES.stop else wanted.stop
    step = f":{wanted.step}" if wanted.step > 1 else ""
    return InputError(
        f"frames = {wanted.start}:{stop}{step} takes none of {name}, "
        f"whose frames are numbered from {first} to {last}."
    )


def _from_path(name: str, wanted: range, resources: ExitStack) -> Recording:
    path = Path(name)
    if not os.path.isfile(name):
        return _from_files(name, list_frames(name), wanted, resources)
    if stack := open_stack(path, resources):
        return _from_stack(name, stack, wanted)
    frames = resources.enter_context(closing(video_frames(path)))
    return _streamed(name, ((k, f"frame {k} of {name}", frame) for k, frame in frames), wanted)


def _from_stack(name: str, stack: Stack, wanted: range) -> Recording:
    def read(index: int) -> Raw:
        number = stack.numbers[index]
        return number, f"frame {number} of {name}", stack.read(index)

    return _indexed(name, stack.numbers, read, wanted)


def _from_files(name: str, files: list[Path], wanted: range, resources: ExitStack) -> Recording:
    if len(_one_of_many(files[0], resources).numbers) > 1:
        check_parts(name, files)
        return _streamed(name, _joined(files, wanted), wanted)
    numbers = frame_numbers(name, files)

    def read(index: int) -> Raw:
        with ExitStack() as opened:
            stack = _one_of_many(files[index], opened)
            if len(stack.numbers) != 1:
                raise InputError(
                    f"{files[index]} has {len(stack.numbers)} frames, but {files[0]} has one."
                )
            return numbers[index], str(files[index]), stack.read(0)

    return _indexed(name, numbers, read, wanted)


def _one_of_many(path: Path, resources: ExitStack) -> Stack:
    if stack := open_stack(path, resources, among_many=True):
        return stack
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    if format_of(path) == "unknown":
        raise not_read(path)
    raise InputError(f"{path} is a video. Give one video at a time, by its name.")


def _joined(files: list[Path], wanted: range) -> Iterator[Raw]:
    """Read stacks one after another, as cameras write them when a file is full."""
    number = -1
    for path in files:
        with ExitStack() as opened:
            stack, first = _one_of_many(path, opened), number + 1
            for index, within in enumerate(stack.numbers):
                number = first + within
                pixels = stack.read(index) if number in wanted else None
                yield number, f"frame {within} of {path}", pixels


def _indexed(
    name: str, numbers: Sequence[int], read: Callable[[int], Raw], wanted: range
) -> Recording:
    places = [place for place, number in enumerate(numbers) if number in wanted]
    if numbers and not places:
        raise none_wanted(name, wanted, numbers[0], numbers[-1])
    grey, length = Greys(), len(places)
    spread = [places[k] for k in sample_places(length)]
    known = dict(zip(spread, _take_sample(name, map(read, spread), grey), strict=False))
    frames = (known.get(place) or _greyed(read(place), grey) for place in places)
    return Recording(name, length, [frame for _, frame in known.values()], frames)


def _streamed(name: str, raws: Iterator[Raw], wanted: range) -> Recording:
    grey, raws = Greys(), _within(name, raws, wanted)
    # A camera may hand over the same buffer again and again.
    start = _take_sample(name, ((k, label, np.array(frame)) for k, label, frame in raws), grey)
    frames = itertools.chain(start, (_greyed(raw, grey) for raw in raws))
    return Recording(name, None, [frame for _, frame in start], frames)


def _within(name: str, raws: Iterator[Raw], wanted: range) -> Iterator[Raw]:
    """Stop at the last wanted frame, since a stream may have no end."""
    number, found = -1, False
    for raw in raws:
        number = raw[0]
        if number in wanted:
            found = True
            yield raw
        if number >= wanted[-1]:
            break
    if number >= 0 and not found:
        raise none_wanted(name, wanted, 0, number)


def _greyed(raw: Raw, grey: Greys) -> tuple[int, np.ndarray]:
    return raw[0], grey(*raw[1:])


def _take_sample(name: str, raws: Iterator[Raw], grey: Greys) -> list[tuple[int, np.ndarray]]:
    sample = []
    for raw in raws:
        sample.append(_greyed(raw, grey))
        if len(sample) >= sample_size(sample[0][1].size):
            break
    if not sample:
        raise InputError(f"There are no frames in {name}.")
    return sample
