"""A folder or a glob of images: which files are frames, in what order, and with what numbers."""

import glob
import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from mcstudy.common.errors import InputError

TIFF_SUFFIXES = (".tif", ".tiff", ".btf")
PICTURE_SUFFIXES = (".png", ".bmp", ".jpg", ".jpeg", ".pgm", ".ppm")
_FRAME_SUFFIXES = (*TIFF_SUFFIXES, *PICTURE_SUFFIXES, ".npy")
_DIGITS = re.compile(r"([0-9]+)")
_FRACTION = re.compile(r"(?<=[0-9]\.)[0-9]+")


def list_frames(source: str) -> list[Path]:
    """Return the images of a folder or a glob, in order."""
    if Path(source).is_dir():
        try:
            found = list(Path(source).iterdir())
        except OSError as error:
            raise InputError(f"{source} cannot be read: {error.strerror}.") from None
    elif glob.has_magic(source):
        found = [Path(name) for name in glob.glob(source, recursive=True)]
    else:
        raise InputError(f"{source}: there is no such file or folder.")
    files = [p for p in found if p.suffix.lower() in _FRAME_SUFFIXES and not p.name.startswith(".")]
    if not files:
        raise InputError(
            f"{source} has no images. Frames may be {', '.join(_FRAME_SUFFIXES)} files."
        )
    return in_order(source, files)


def in_order(source: str, files: list[Path]) -> list[Path]:
    """Sort frames with ``frame_2`` before ``frame_10``, and ``t_0.75`` before ``t_0.8``."""
    fractions = [each for path in files for each in _FRACTION.findall(path.stem)]
    # Times are written 0.8 and 0.85, with no last zero. A counter after a dot comes to 1.10.
    counted = any(len(each) > 1 and each.endswith("0") for each in fractions)
    digits = 0 if counted else max(map(len, fractions), default=0)

    def padded(path: Path) -> Path:
        return path.with_stem(_FRACTION.sub(lambda found: found[0].ljust(digits, "0"), path.stem))

    places = {path: _parts(padded(path)) for path in files}
    files = sorted(files, key=lambda path: (places[path], path.name))
    _refuse_strangers(source, files, places)
    return files


def frame_numbers(files: Sequence[Path]) -> list[int]:
    """Number the frames from 0 by the counter in their names, so that a missing file is a gap.

    Names without one steady counter, such as times of day, are simply counted.
    """
    columns = zip(*(_parts(path)[1::2] for path in files), strict=False)
    counter = next((column for column in columns if len(set(column)) > 1), ())
    steps = [int(b) - int(a) for a, b in itertools.pairwise(counter)]
    if steps and min(steps) > 0 and 3 * steps.count(math.gcd(*steps)) >= len(steps):
        return [0, *itertools.accumulate(steps)]
    return list(range(len(files)))


def _parts(path: Path) -> list[str | int]:
    """Split a path into text and numbers, which alternate."""
    pieces = _DIGITS.split(str(path.with_suffix("")).lower())
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def _refuse_strangers(source: str, files: list[Path], places: dict[Path, list[str | int]]) -> None:
    """A mask or a mean image that lies among numbered frames must not pass for one of them."""
    patterns = [tuple(places[path][::2]) for path in files]
    usual, count = Counter(patterns).most_common(1)[0]
    example = files[patterns.index(usual)]
    mend = f'Choose the frames with a glob in quotes, such as "{_glob_for(example)}".'
    for path, pattern in zip(files, patterns, strict=True):
        if count > 1 and pattern != usual:
            raise InputError(f"{source}: {path.name} is not named like {example.name}. {mend}")
    for one, other in itertools.pairwise(files):
        if places[one] == places[other]:
            raise InputError(f"{source}: {one.name} and {other.name} are the same frame. {mend}")


def _glob_for(example: Path) -> Path:
    return example.with_name(_DIGITS.sub("[0-9]*", example.stem) + example.suffix)
