"""Cameras' files, written here from their formats' layouts, and files that we do not read."""

import struct
import sys
import zipfile

import numpy as np
import pytest
import tifffile

from mcstudy import InputError
from tests.footage.reading.test_recording import FRAMES, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TWELVE = np.random.default_rng(1).integers(0, 4096, FRAMES.shape, np.uint16)
CIH = (
    "#Camera Information Header\r\nComment Text : 結晶\r\nOriginal Total Frame : 400\r\n"
    "Total Frame : 12\r\nImage Width : 48\r\nImage Height : 32\r\nColor Bit : {}\r\n"
)
CIHX = (
    "\x01CIHX\0\0<?xml version='1.0'?>\n<cih><imageFileInfo><resolution><width>9</width>"
    "</resolution></imageFileInfo>\n<imageDataInfo>\n<resolution><width>48</width><height>32"
    "</height></resolution><colorInfo><type>Mono</type><bit>{}</bit></colorInfo></imageDataInfo>"
    "<frameInfo><recordedFrame>400</recordedFrame><totalFrame>12</totalFrame></frameInfo></cih>"
)


def packed(frames, bits=12):
    digits = frames.reshape(-1, 1) >> np.arange(bits)[::-1] & 1
    return np.packbits(digits.astype(np.uint8)).tobytes()


def save_photron(path, data=None, bits=16):
    path.write_bytes(TWELVE.tobytes() if data is None else data)
    path.with_suffix(".cih").write_bytes(CIH.format(bits).encode("shift_jis"))


def save_norpix(path, frames=TWELVE, ticks=range(12), kind=100, compression=0):
    size, header = frames[0].nbytes, bytearray(8192)
    struct.pack_into("<I24xii", header, 0, 0xFEED, 5, 1024)
    bits = 8 * size // (48 * 32)
    struct.pack_into("<9Id", header, 548, 48, 32, bits, bits, size, kind, 12, 0, 8192, 10)
    struct.pack_into("<I", header, 620, compression)
    stamps = (struct.pack("<IHH", 1_700_000_000, 30 * k + k % 3, 0) for k in ticks)
    blocks = (f.tobytes() + stamp for f, stamp in zip(frames, stamps, strict=True))
    path.write_bytes(header + b"".join(block.ljust(8192, b"\0") for block in blocks))


def save_phantom(path, bits=16, flipped=False, stated_bits=12):
    """Plain pixels are stored from the bottom row up, and packed ones from the top down."""
    setup = bytearray(10412)
    struct.pack_into("<2sH", setup, 140, b"ST", len(setup))
    for place, value in {760: flipped, 768: 1000, 800: 781, 896: stated_bits}.items():
        struct.pack_into("<I", setup, place, value)
    stored = TWELVE[:, ::-1] if (bits == 16) != flipped else TWELVE
    images = [
        frame.tobytes() if bits == 16 else packed(frame >> 12 - bits, bits) for frame in stored
    ]
    tags = struct.pack("<IHH12Q", 104, 1002, 1, *[1_700_000_000 << 32] * 12)
    tags += struct.pack("<IHH12I", 56, 1003, 0, *[1] * 12)
    offsets, size = 84 + len(setup) + len(tags), len(images[0])
    head = struct.pack("<2s3HiIiI3IQ", b"CI", 44, 0, 1, 0, 12, 0, 12, 44, 84, offsets, 1 << 62)
    head += struct.pack("<I2i2H2I16x", 40, 48, 32, 1, 16, {10: 256, 12: 1024}.get(bits, 0), size)
    places = struct.pack("<12Q", *(offsets + 96 + k * (size + 8) for k in range(12)))
    body = b"".join(struct.pack("<2I", 8, size) + image for image in images)
    path.write_bytes(head + setup + tags + places + body)


@pytest.mark.parametrize(
    ("bits", "data", "frames"),
    [
        (8, FRAMES.tobytes(), FRAMES),
        (12, packed(TWELVE), TWELVE),
        (16, TWELVE.tobytes(), TWELVE),
        (24, FRAMES.repeat(3).tobytes(), FRAMES),
    ],
    ids=["8", "12", "16", "colour"],
)
def test_a_photron_pair_is_read_from_either_file(tmp_path, bits, data, frames):
    save_photron(tmp_path / "old.mraw", data, bits)
    (tmp_path / "NEW.MRAW").write_bytes(data)
    (tmp_path / "NEW.CIHX").write_text(CIHX.format(bits))
    for name in "old.mraw", "old.cih", "NEW.MRAW", "NEW.CIHX":
        np.testing.assert_array_equal(read(tmp_path / name)[1], frames)


def test_photron_pixels_need_their_own_header(tmp_path):
    save_photron(tmp_path / "film.mraw", bits=8)
    with pytest.raises(InputError, match="header of another recording"):
        read(tmp_path / "film.mraw")
    (tmp_path / "film.cih").unlink()
    with pytest.raises(InputError, match=r"needs film.cihx or film.cih beside it"):
        read(tmp_path / "film.mraw")


@pytest.mark.parametrize("frames", [FRAMES, TWELVE])
def test_a_norpix_file_gives_its_frames_and_shows_dropped_ones(tmp_path, frames):
    ticks = [0, 1, 2, 3, 4, 5, 8, 9, 10, 11, 12, 13]
    save_norpix(tmp_path / "film.seq", frames, ticks)
    numbers, found = read(tmp_path / "film.seq")
    assert numbers == ticks
    np.testing.assert_array_equal(found, frames)


def test_norpix_colours_are_blue_green_and_red(tmp_path):
    save_norpix(tmp_path / "film.seq", FRAMES[..., None] * np.uint8([0, 0, 1]), kind=200)
    np.testing.assert_allclose(read(tmp_path / "film.seq")[1], 0.2125 * FRAMES, rtol=1e-6)


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("bits", [12, 16])
def test_a_phantom_file_is_read_the_right_way_up(tmp_path, bits, flipped):
    save_phantom(tmp_path / "film.cine", bits, flipped)
    np.testing.assert_array_equal(read(tmp_path / "film.cine")[1] >> (bits - 12), TWELVE)


@pytest.mark.parametrize(("stated_bits", "shift"), [(10, 6), (12, 0)])
def test_ten_packed_bits_are_read_whatever_depth_the_camera_states(tmp_path, stated_bits, shift):
    save_phantom(tmp_path / "film.cine", 10, stated_bits=stated_bits)
    np.testing.assert_array_equal(read(tmp_path / "film.cine")[1] >> shift, TWELVE >> 2)


def test_a_deep_colour_mosaic_keeps_its_depth(tmp_path):
    save_phantom(path := tmp_path / "film.cine")
    data = bytearray(path.read_bytes())
    data[4], data[84 + 808] = 2, 3  # Not interpolated, and a Bayer filter.
    path.write_bytes(data)
    frames = read(path)[1]
    assert frames.dtype == np.uint16
    assert frames.mean() == pytest.approx(16 * TWELVE.mean(), rel=0.02)


@pytest.mark.parametrize(
    ("name", "save", "shift"),
    [
        ("film.mraw", save_photron, 0),
        ("film.seq", save_norpix, 0),
        ("film.cine", save_phantom, 4),
        ("film.cine", lambda path: save_phantom(path, 12), 0),
    ],
)
@pytest.mark.parametrize("lost", [1, 2])
def test_a_recording_that_was_cut_off_gives_its_whole_frames(tmp_path, name, save, shift, lost):
    path = tmp_path / name
    save(path)
    block = {"film.seq": 8192}.get(name, 2304 if "cine" in name and not shift else 3072)
    path.write_bytes(path.read_bytes()[: 1000 - lost * block])
    with pytest.warns(UserWarning, match=f"{name} is truncated.* first {12 - lost} "):
        np.testing.assert_array_equal(read(path)[1] >> shift, TWELVE[:-lost])


def test_a_missing_reader_is_named(tmp_path, monkeypatch):
    save_norpix(tmp_path / "film.seq")
    monkeypatch.setitem(sys.modules, "pims", None)
    with pytest.raises(InputError, match='needs the "cameras" extra'):
        read(tmp_path / "film.seq")


def test_a_tiff_is_known_by_its_content(tmp_path):
    tifffile.imwrite(tmp_path / "film.stk", FRAMES)
    np.testing.assert_array_equal(read(tmp_path / "film.stk")[1], FRAMES)


@pytest.mark.parametrize(
    ("name", "head"),
    [
        ("film.nd2", b"\xda\xce\xbe\x0a"),
        ("film.czi", b"ZISRAWFILE"),
        ("film.h5", b"\x89HDF\r\n\x1a\n"),
        ("film.seq", b"FFF\0"),
        ("film.raw", b""),
        ("film", b""),
        ("notes.nfo", b"Words. " * 999),
        ("spots.xls", b"\xd0\xcf\x11\xe0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_we_do_not_read_is_called_that(tmp_path, name, head):
    (tmp_path / name).write_bytes(head + TWELVE.tobytes())
    with pytest.raises(InputError, match=f"{name}: .* a format that mcstudy does not read"):
        read(tmp_path / name)


def test_other_intact_files_are_not_called_damaged(tmp_path):
    save_norpix(tmp_path / "film.seq", compression=1)
    with zipfile.ZipFile(tmp_path / "spots.xlsx", "w") as book:
        book.writestr("sheet.xml", "<sheet/>")
    (tmp_path / "spots.csv").write_text("frame,x,y\n")
    cases = {
        "film.seq": "compressed Norpix recording is in a format",
        "spots.xlsx": "Save the sheet as CSV",
        "spots.csv": "is a table, not footage",
        ".": "no images in a format that mcstudy reads, only such files as film.seq",
    }
    for name, message in cases.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)
