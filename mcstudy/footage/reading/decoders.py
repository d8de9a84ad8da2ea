"""The frames of one file that can be read in any order."""

import re
import struct
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.common.warnings import warn
from mcstudy.footage.reading.cameras import norpix_stack, phantom_stack, photron_stack
from mcstudy.footage.reading.formats import damaged, format_of, not_read, reading
from mcstudy.footage.reading.stack import MOST_PIXELS, Stack, array_stack, check_size


def open_stack(path: Path, resources: ExitStack, *, among_many: bool = False) -> Stack | None:
    """Open a file of one or more frames, or return None if it may be a video.

    ``resources`` closes it. One file among many is no video, so it may be any kind of picture.
    """
    kind = format_of(path)
    if among_many and kind in ("unknown", "video") and _is_picture(path):
        kind = "picture"
    if kind == "table":
        raise InputError(
            f"{path} is a table, not footage. Only track takes a table, one at a time."
        )
    if kind == "workbook":
        raise not_read(path)
    readers = {
        "tiff": _tiff_stack,
        "picture": _picture_stack,
        "npy": _npy_stack,
        "photron": photron_stack,
        "norpix": norpix_stack,
        "phantom": phantom_stack,
    }
    with reading(path):
        stack = readers[kind](path, resources) if kind in readers else None
    if stack is None:
        return None

    def read(index: int) -> np.ndarray:
        with reading(path):
            return stack.read(index)

    return Stack(stack.numbers, read)


def _is_picture(path: Path) -> bool:
    from PIL import Image

    only_named = "BUFR", "GRIB", "HDF5", "MPEG"  # Pillow knows these, and cannot decode them.
    return Image.registered_extensions().get(path.suffix.lower(), "MPEG") not in only_named


def _npy_stack(path: Path, resources: ExitStack) -> Stack:
    return array_stack(path, np.load(path, mmap_mode="r", allow_pickle=False))


def _tiff_stack(path: Path, resources: ExitStack) -> Stack:
    import tifffile

    file = resources.enter_context(tifffile.TiffFile(path))
    if file.is_lsm:  # Its pages are channels, planes and thumbnails.
        raise not_read(path, "a Zeiss LSM file")
    pages: Any = file.pages
    first, count = pages.first, len(pages)
    check_size(path, first.imagelength, first.imagewidth)
    if _ends_early(file):
        raise damaged(path, "it ends before its last frame")
    # A file that grew page by page has as many series, which are slow to list.
    is_shaped = file.is_shaped and (count == 1 or _stated_axes(first) > first.ndim + 1)
    if file.is_imagej or file.is_ome or file.is_stk or is_shaped:
        series = file.series[0]
        long = [n for axis, n in zip(series.axes, series.shape, strict=True) if axis not in "YXS"]
        if sum(size > 1 for size in long) > 1:
            raise InputError(
                f"{path} has the axes {series.axes}, of sizes {series.shape}. "
                "Export one channel of one plane."
            )
        if file.is_ome and len(file.series) > 1 and 1 < len(series) < count:
            raise InputError(f"{path} holds {len(file.series)} recordings. Export one of them.")
        if count == 1 and series.size > first.size:  # One page's tags stand for all frames.
            return array_stack(path, tifffile.memmap(path, mode="r").squeeze())
        if count == 1 and first.axes == "SYX" and file.is_shaped:
            return array_stack(path, first.asarray())  # Three or four frames, saved as colours.
    by_pillow = cache(lambda: _picture_stack(path, resources))

    def read(index: int) -> np.ndarray:
        page = pages[index]
        check_size(path, page.keyframe.imagelength, page.keyframe.imagewidth)
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > file.filehandle.size:
            raise damaged(path, f"it ends within frame {index}")
        return _tiff_pixels(index, page, by_pillow)

    return Stack(range(count), read)


def _ends_early(file: Any) -> bool:
    """Tell whether frames are lost. tifffile only logs that, and its level varies by version."""
    handle, first, stated = file.filehandle, file.pages.first, file.imagej_metadata or {}
    channels = stated.get("channels", 1) if first.samplesperpixel == 1 else 1
    frames = stated.get("frames", 1) * stated.get("slices", 1) * channels
    is_one_block = len(file.pages) == 1 and first.is_final  # ImageJ needs no page for each frame.
    if is_one_block and first.dataoffsets[0] + frames * first.nbytes > handle.size:
        return True
    handle.seek(file.pages.next_page_offset)
    (next_page,) = struct.unpack(file.tiff.offsetformat, handle.read(file.tiff.offsetsize))
    return bool(next_page >= handle.size)


def _stated_axes(page: Any) -> int:
    """Count the axes of the array that tifffile says it saved."""
    shape = re.search(r"shape\W+([\d, ]+)", page.shaped_description or "")
    return len(shape[1].split(",")) if shape else 0


def _tiff_pixels(index: int, page: Any, by_pillow: Callable[[], Stack]) -> np.ndarray:
    try:
        pixels = page.asarray()
    except (ValueError, ImportError) as error:
        if "imagecodecs" not in str(error):
            raise
        return by_pillow().read(index)  # It knows LZW and JPEG.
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
    if picture.mode in ("RGB", "RGBA") and any(map(_is_deep, picture.tile)):
        warn(
            f"{path.parent} has {picture.format} images of 16-bit colour, of which only the upper "
            "8 bits are read. Save them in grey, or as TIFF without compression."
        )

    def read(index: int) -> np.ndarray:
        picture.seek(index)
        plain = picture.mode in ("L", "LA", "RGB", "RGBA", "F") or picture.mode.startswith("I")
        return np.asarray(picture if plain else picture.convert("RGB"))

    return Stack(range(getattr(picture, "n_frames", 1)), read)


def _is_deep(tile: Any) -> bool:
    """Tell whether Pillow finds more than 8 bits of each colour in a file."""
    decoder, _, _, layout = tile
    return bool(layout[-1] > 255 if decoder == "ppm" else re.search(";16[BLN]", str(layout)))
