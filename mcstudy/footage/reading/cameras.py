"""The files of high-speed cameras: Photron's MRAW, Norpix's SEQ and Phantom's packed CINE."""

import re
import struct
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.common.warnings import warn
from mcstudy.footage.reading.formats import damaged, ends_early, needs_extra, not_read
from mcstudy.footage.reading.numbering import ticks_of
from mcstudy.footage.reading.stack import Stack, check_size

_MOST_HEADER_BYTES = 2**24
# What we need of a Photron header: its key in a .cih, and its place in a .cihx.
_PHOTRON_KEYS = {
    "Image Width": "imageDataInfo/resolution/width",
    "Image Height": "imageDataInfo/resolution/height",
    "Color Bit": "imageDataInfo/colorInfo/bit",
    "Total Frame": "frameInfo/totalFrame",
}
_PHOTRON_BITS = {8: 1, 12: 1, 16: 1, 24: 3, 36: 3, 48: 3}  # Of a pixel, and its colours.
_NORPIX_GREY = 100
_NORPIX_COLOURS = {200: slice(2, None, -1), 400: slice(3), 500: slice(2, None, -1)}
_PHANTOM_PACKED_BITS = {256: 10, 1024: 12}  # By the header's biCompression.
_PHANTOM_REAL_BITS = 896  # Its place in the set-up.


def photron_stack(path: Path, resources: ExitStack) -> Stack:
    """Read either file of a pair: bare pixels in a .mraw, and their shape in a .cih or .cihx."""
    is_pixels = path.suffix.lower() == ".mraw"
    pixels = path if is_pixels else _beside(path, ".mraw")
    header = _beside(path, ".cihx", ".cih") if is_pixels else path
    width, height, bits, promised = _photron_header(header)
    check_size(path, height, width)
    if bits not in _PHOTRON_BITS or width * height * bits % (24 if bits % 8 else 8):
        raise not_read(path, f"a Photron recording of {bits} bits a pixel")
    colours, size = _PHOTRON_BITS[bits], width * height * bits // 8
    count, rest = divmod(pixels.stat().st_size, size)
    if count > promised or (count == promised and rest):
        raise InputError(
            f"{pixels} is larger than the {promised:,} frames of {width} × {height} pixels and "
            f"{bits} bits that {header.name} describes. Is that the header of another recording?"
        )
    if count < promised:
        ends_early(pixels, count, promised)
    file = resources.enter_context(pixels.open("rb"))

    def read(index: int) -> np.ndarray:
        file.seek(index * size)
        data = np.fromfile(file, np.uint8, size)
        depth = bits // colours
        values = _unpacked(data) if depth == 12 else data.view(f"<u{depth // 8}")
        return values.reshape(height, width, colours)

    return Stack(range(count), read)


def _beside(path: Path, *suffixes: str) -> Path:
    names = {each.name.lower(): each for each in path.parent.iterdir()}
    for suffix in suffixes:
        exact = path.with_suffix(suffix)
        if found := exact if exact.exists() else names.get(exact.name.lower()):
            return found
    wanted = " or ".join(path.stem + suffix for suffix in suffixes)
    raise InputError(
        f"{path} is one of a Photron pair, and needs {wanted} beside it. "
        "If the frames were saved as images or a video, give those."
    )


def _photron_header(path: Path) -> list[int]:
    """The keys are ASCII in whichever code page the comments are, and a .cihx begins in binary."""
    with path.open("rb") as file:
        text = file.read(_MOST_HEADER_BYTES).replace(b"\0", b"").decode("ascii", "ignore")
    values = []
    for key, place in _PHOTRON_KEYS.items():
        nested = ".*?".join(f"<{tag}>" for tag in place.split("/"))
        pattern = nested if "<cih>" in text else rf"(?<![^\r\n])[ \t]*{key}\s*:"
        found = re.search(rf"{pattern}\s*(\d+)", text, re.DOTALL | re.IGNORECASE)
        if not found:
            raise damaged(path, f'it does not give the "{key}"')
        values.append(int(found[1]))
    return values


def _unpacked(data: np.ndarray) -> np.ndarray:
    """Three bytes hold two values of twelve bits, with the highest bits first."""
    first, middle, last = data.reshape(-1, 3).T.astype(np.uint16)
    return np.stack([first << 4 | middle >> 4, (middle & 15) << 8 | last], axis=1)


def norpix_stack(path: Path, resources: ExitStack) -> Stack:
    """Number the frames by their time stamps, so that a dropped frame is a gap."""
    pims = _pims(path, "a Norpix recording")
    try:
        film = resources.enter_context(pims.NorpixSeq(str(path), as_raw=True))
    except OSError as error:
        if "uncompressed" not in str(error):
            raise
        raise not_read(path, "a compressed Norpix recording") from None
    header = film.header_dict
    height, width, kind = header["height"], header["width"], header["image_format"]
    check_size(path, height, width)
    colours = 1 if kind == _NORPIX_GREY else 4 if kind == 500 else 3
    depth = header["bit_depth"] / colours
    if kind not in (_NORPIX_GREY, *_NORPIX_COLOURS) or depth not in (8, 16):
        raise not_read(path, f"a Norpix recording of image format {kind}")
    count = len(film)
    if count < header["allocated_frames"]:
        ends_early(path, count, header["allocated_frames"])
    count = min(count, header["allocated_frames"] or count)

    def read(index: int) -> np.ndarray:
        rows = np.asarray(film[index]).view(f"<u{int(depth) // 8}")  # They may be padded.
        pixels = rows[:, : width * colours].reshape(height, width, colours)
        return pixels[..., _NORPIX_COLOURS.get(kind, slice(1))]

    times = np.array([film.get_time_float(index) for index in range(count)])
    numbers = ticks_of(times)
    if numbers is None and np.ptp(times):
        warn(
            f"{path} has uneven time stamps. Its frames are taken as evenly spaced, so velocities "
            "are wrong wherever the camera dropped one."
        )
    return Stack(numbers or range(count), read)


def phantom_stack(path: Path, resources: ExitStack) -> Stack | None:
    """Read the packed pixels that FFmpeg cannot. All other kinds are video to it."""
    with path.open("rb") as file:
        image_header, setup = struct.unpack("<24x2I", file.read(32))
        file.seek(image_header)
        bits = _PHANTOM_PACKED_BITS.get(struct.unpack("<16xI", file.read(20))[0])
        file.seek(setup + _PHANTOM_REAL_BITS)  # FFmpeg unpacks as many as this says.
        if bits is None or bits == 10 == int.from_bytes(file.read(4), "little"):
            return None
    film = resources.enter_context(_pims(path, "a packed Phantom recording").Cine(str(path)))
    if film.cfa:
        raise not_read(path, "a packed Phantom recording in colour")
    width, height = film.frame_shape
    check_size(path, height, width)
    ends = np.array(film.image_locations) + 8 + width * height * bits // 8
    count = int(np.count_nonzero(ends <= path.stat().st_size))
    if count < len(film):
        ends_early(path, count, len(film))
    down = -1 if film.setup_fields_dict["b_flip_v"] else 1
    return Stack(range(count), lambda index: np.ascontiguousarray(film[index][::down]))


def _pims(path: Path, what: str) -> Any:
    try:
        import pims
    except ImportError:
        raise needs_extra(path, what, "cameras") from None
    return pims
