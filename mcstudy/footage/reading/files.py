"""A folder or a glob of images: which files are frames, and in what order."""

import glob
import itertools
import re
from collections import Counter
from pathlib import Path

from mcstudy.common.errors import InputError
from mcstudy.footage.reading.formats import PICTURE_SUFFIXES, TIFF_SUFFIXES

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
    found = [path for path in found if not path.name.startswith(".")]
    files = [path for path in found if path.suffix.lower() in _FRAME_SUFFIXES]
    if not files:
        other = f", only such files as {min(found).name}" if found else ""
        raise InputError(
            f"{source} has no images in a format that mcstudy reads{other}. Frames may be "
            f"{', '.join(_FRAME_SUFFIXES)} files. Give a video or a camera's file by its own name."
        )
    return in_order(source, files)


def in_order(source: str, files: list[Path]) -> list[Path]:
    """Sort frames with ``frame_2`` before ``frame_10``, and ``t_0.75`` before ``t_0.8``."""
    places = dict(zip(files, places_of(files), strict=True))
    files = sorted(files, key=lambda path: (places[path], path.name))
    _check_names(source, files, places)
    return files


def padded_names(files: list[Path]) -> list[str]:
    """Return each path without its suffix, with all decimal fractions of one length."""
    fractions = [each for path in files for each in _FRACTION.findall(path.stem)]
    # Times are written 0.8 and 0.85, with no last zero. A counter after a dot comes to 1.10.
    counted = any(len(each) > 1 and each.endswith("0") for each in fractions)
    digits = 0 if counted else max(map(len, fractions), default=0)
    stems = (_FRACTION.sub(lambda found: found[0].ljust(digits, "0"), path.stem) for path in files)
    return [str(path.parent / stem).lower() for path, stem in zip(files, stems, strict=True)]


def places_of(files: list[Path]) -> list[list[str | int]]:
    """Split each name into text and numbers, which alternate, and by which it is sorted."""
    pieces = map(_DIGITS.split, padded_names(files))
    return [[int(piece) if k % 2 else piece for k, piece in enumerate(each)] for each in pieces]


def _check_names(source: str, files: list[Path], places: dict[Path, list[str | int]]) -> None:
    """A mask or a mean image that lies among numbered frames must not pass for one of them."""
    patterns = [tuple(places[path][::2]) for path in files]
    usual, count = Counter(patterns).most_common(1)[0]
    example = files[patterns.index(usual)]
    fix = f'Choose the frames with a glob in quotes, such as "{_glob_for(example)}".'
    for path, pattern in zip(files, patterns, strict=True):
        if count > 1 and pattern != usual:
            raise InputError(f"{source}: {path.name} is not named like {example.name}. {fix}")
    for one, other in itertools.pairwise(files):
        if places[one] == places[other]:
            raise InputError(f"{source}: {one.name} and {other.name} are the same frame. {fix}")


def _glob_for(example: Path) -> Path:
    return example.with_name(_DIGITS.sub("[0-9]*", example.stem) + example.suffix)
