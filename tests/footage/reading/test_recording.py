import struct
import zlib

import av
import numpy as np
import pytest
import tifffile
from PIL import Image

from mcstudy import InputError
from mcstudy.footage.reading.recording import open_recording
from mcstudy.footage.reading.selection import Selection

FRAMES = np.random.default_rng(0).integers(0, 256, (12, 32, 48), np.uint8)
DEEP = FRAMES.astype(np.uint16) * 257


def read(source):
    with open_recording(source) as recording:
        numbers, frames = zip(*recording.frames, strict=True)
    return list(numbers), np.array(frames)


def save(folder, names, frames=FRAMES):
    for name, frame in zip(names, frames, strict=False):
        Image.fromarray(frame).save(folder / name)


def save_video(path, times=range(12), codec="ffv1", options=None):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate=25)
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = 32, 48, "gray"
        for time, pixels in zip(times, FRAMES, strict=False):
            frame = av.VideoFrame.from_ndarray(pixels, "gray")
            frame.pts = time
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


@pytest.mark.parametrize("frames", [FRAMES, DEEP, FRAMES.astype(np.float32)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "zlib"},
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"ome": True},
    ],
)
def test_a_tiff_gives_its_pages(tmp_path, frames, options):
    tifffile.imwrite(tmp_path / "film.TIF", frames, **options)
    np.testing.assert_array_equal(read(tmp_path / "film.TIF")[1], frames)


def test_three_frames_that_tifffile_saved_as_colours_are_frames(tmp_path):
    tifffile.imwrite(tmp_path / "film.tif", FRAMES[:3], photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read(tmp_path / "film.tif")[1], FRAMES[:3])


def test_an_lzw_tiff_is_read_and_opened_once(tmp_path, monkeypatch):
    first, *rest = map(Image.fromarray, FRAMES)
    first.save(tmp_path / "film.tif", save_all=True, append_images=rest, compression="tiff_lzw")
    opened, usual = [], Image.open
    monkeypatch.setattr(Image, "open", lambda path: opened.append(path) or usual(path))
    np.testing.assert_array_equal(read(tmp_path / "film.tif")[1], FRAMES)
    assert len(opened) <= 1


@pytest.mark.parametrize("shape", [(12, 1, 32, 48), (1, 12, 32, 48), (12, 32, 48, 1)])
def test_an_axis_of_one_is_no_channel(tmp_path, shape):
    tifffile.imwrite(tmp_path / "film.tif", FRAMES.reshape(shape))
    np.testing.assert_array_equal(read(tmp_path / "film.tif")[1], FRAMES)


def test_colour_that_is_cut_to_eight_bits_gets_a_warning(tmp_path):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + zlib.crc32(kind + data).to_bytes(4)

    rows = [row.repeat(3).astype(">u2").tobytes() for row in DEEP[0]]
    (tmp_path / "a.ppm").write_bytes(b"P6 48 32 65535\n" + b"".join(rows))
    (tmp_path / "a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", struct.pack(">2I5B", 48, 32, 16, 2, 0, 0, 0))
        + chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row for row in rows)))
        + chunk(b"IEND", b"")
    )
    for name in "a.ppm", "a.png":
        with pytest.warns(UserWarning, match="only the upper 8 bits"):
            np.testing.assert_array_equal(read(tmp_path / name)[1], FRAMES[:1])


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_list_keeps_its_order_and_a_scrambled_one_gets_a_warning(tmp_path):
    files = [tmp_path / f"f{k}.png" for k in range(12)]
    save(tmp_path, files)
    for order in np.arange(12), np.arange(12)[::-1], np.roll(np.arange(12), 3):
        np.testing.assert_array_equal(read([files[k] for k in order])[1], FRAMES[order])
    with pytest.warns(UserWarning, match=r"f2.png follows f11.png"):
        read(sorted(files))
    np.testing.assert_allclose(Selection(dark=sorted(files)).dark, FRAMES.mean(axis=0))


def test_stacks_in_a_folder_follow_each_other(tmp_path):
    tifffile.imwrite(tmp_path / "part9.tif", FRAMES[:7])
    tifffile.imwrite(tmp_path / "part10.tif", FRAMES[7:])
    np.testing.assert_array_equal(read(tmp_path)[1], FRAMES)
    tifffile.imwrite(tmp_path / "part12.tif", FRAMES)
    with pytest.warns(UserWarning, match=r"missing after part10.tif"):
        read(tmp_path)


@pytest.mark.parametrize(("suffix", "frames"), [("png", DEEP), ("BMP", FRAMES), ("tif", DEEP)])
def test_frame_2_comes_before_frame_10(tmp_path, suffix, frames):
    save(tmp_path, [f"run3_frame_{k}.{suffix}" for k in range(1, 13)], frames)
    (tmp_path / "notes.txt").write_text("not a frame")
    (tmp_path / f"._run3_frame_1.{suffix}").write_text("a Mac's resource fork")
    for source in tmp_path, str(tmp_path / f"*.{suffix}"):
        numbers, found = read(source)
        assert numbers == list(range(12))
        np.testing.assert_array_equal(found, frames)


@pytest.mark.parametrize(
    ("stems", "numbers"),
    [
        (["450", "451", "454", "455"], [0, 1, 4, 5]),
        (["t10", "t20", "t40"], [0, 10, 30]),
        (["at_1033ms", "at_1067ms", "at_1100ms"], [0, 1, 2]),
        (["a", "b", "c"], [0, 1, 2]),
    ],
)
def test_a_missing_file_leaves_a_gap(tmp_path, stems, numbers):
    save(tmp_path, [f"{stem}.png" for stem in stems])
    assert read(tmp_path)[0] == numbers


def test_a_list_may_name_any_pictures_but_no_videos(tmp_path):
    save(tmp_path, [f"{k}.gif" for k in range(3)])
    np.testing.assert_array_equal(read(sorted(tmp_path.iterdir()))[1], FRAMES[:3])
    save_video(tmp_path / "film.avi")
    with pytest.raises(InputError, match="one video at a time"):
        read([tmp_path / "film.avi"] * 2)


def test_a_video_gives_its_frames_and_shows_dropped_ones(tmp_path):
    times = [0, 1, 2, 3, 4, 5, 8, 9, 10, 11, 12, 13]
    save_video(tmp_path / "film.mkv", times)
    numbers, frames = read(tmp_path / "film.mkv")
    assert numbers == times
    np.testing.assert_array_equal(frames, FRAMES)


def test_arrays_and_iterables_are_footage(tmp_path):
    def camera():
        buffer = np.empty_like(FRAMES[0])
        for frame in FRAMES:
            buffer[:] = frame
            yield buffer

    np.save(tmp_path / "film.npy", FRAMES)
    opaque = np.stack([FRAMES, FRAMES, FRAMES, 255 + 0 * FRAMES], axis=-1)
    for source in FRAMES, list(FRAMES), opaque, tmp_path / "film.npy":
        np.testing.assert_array_equal(read(source)[1], FRAMES)
    with open_recording(camera()) as recording:
        np.testing.assert_array_equal([frame.copy() for _, frame in recording.frames], FRAMES)
    np.testing.assert_array_equal(read(opaque[0])[1], FRAMES[:1])


WRITERS = {
    "plain.tif": lambda path: tifffile.imwrite(path, FRAMES),
    "zlib.tif": lambda path: tifffile.imwrite(path, FRAMES, compression="zlib"),
    "imagej.tif": lambda path: tifffile.imwrite(path, FRAMES, imagej=True),
    "one_page.tif": lambda path: tifffile.imwrite(path, FRAMES, imagej=True, truncate=True),
    "frame.png": lambda path: Image.fromarray(FRAMES[0]).save(path),
    "frame.bmp": lambda path: Image.fromarray(FRAMES[0]).save(path),
    "film.npy": lambda path: np.save(path, FRAMES),
}
VIDEO_WRITERS = {
    "film.mkv": save_video,
    "film.avi": save_video,
    "film.mov": lambda path: save_video(path, codec="png", options={"movflags": "faststart"}),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.8])
def test_a_truncated_file_is_named(tmp_path, name, share):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name} is truncated"):
        read(path)


@pytest.mark.parametrize(
    "options", [{}, {"metadata": None}, {"imagej": True}, {"imagej": True, "truncate": True}]
)
def test_a_tiff_that_lost_frames_is_refused_even_if_its_log_is_silenced(tmp_path, caplog, options):
    caplog.set_level("CRITICAL", "tifffile")
    tifffile.imwrite(path := tmp_path / "film.tif", FRAMES, **options)
    whole = path.read_bytes()
    for size in range(100, len(whole) - 200, 211):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="is truncated"):
            read(path)


@pytest.mark.parametrize("name", VIDEO_WRITERS)
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.8])
def test_a_video_that_was_cut_off_gives_its_whole_frames(tmp_path, name, share):
    path = tmp_path / name
    VIDEO_WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    if share < 0.1:
        with pytest.raises(InputError, match=f"{name} is truncated"):
            read(path)
        return
    with pytest.warns(UserWarning, match=f"{name} is truncated") as caught:
        numbers, frames = read(path)
    assert f"first {len(frames)} " in str(caught[0].message)
    assert numbers == list(range(len(frames))) and len(frames) >= 12 * share - 2
    np.testing.assert_array_equal(frames, FRAMES[: len(frames)])


def test_a_frame_of_another_size_or_depth_is_named(tmp_path):
    save(tmp_path, [f"{k}.png" for k in range(12)])
    save(tmp_path, ["7.png"], [FRAMES[0].T])
    with pytest.raises(InputError, match=r"7.png is 32 × 48 pixels, but .*0.png is 48 × 32"):
        read(tmp_path)
    save(tmp_path, ["7.png"], DEEP)
    with pytest.raises(InputError, match=r"7.png holds uint16"):
        read(tmp_path)


@pytest.mark.parametrize("side", [9000, 1_000_000])
def test_an_absurdly_large_image_is_refused_unread(tmp_path, side):
    save(tmp_path, ["huge.png"])
    data = bytearray((tmp_path / "huge.png").read_bytes())
    data[16:24] = struct.pack(">II", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "huge.png").write_bytes(data)
    tifffile.imwrite(tmp_path / "huge.tif", FRAMES[0])
    with tifffile.TiffFile(tmp_path / "huge.tif", mode="r+b") as file:
        for tag in "ImageWidth", "ImageLength", "RowsPerStrip":
            file.pages[0].tags[tag].overwrite(side)
    for name in "huge.png", "huge.tif":
        with pytest.raises(InputError, match=f"{name}: .* beyond the limit"):
            read(tmp_path / name)


def test_what_is_not_one_recording_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "stack.tif", FRAMES.reshape(6, 2, 32, 48), imagej=True)
    save(tmp_path, ["f1.png", "f2.png", "mask.png"])
    tifffile.imwrite(tmp_path / "array.tiff", FRAMES.reshape(6, 2, 32, 48))
    with tifffile.TiffWriter(tmp_path / "places.btf", ome=True) as writer:
        for frames in FRAMES[:6], FRAMES[6:]:
            writer.write(frames, metadata={"axes": "TYX"})
    cases = {
        r"sizes \(6, 2, 32, 48\)": tmp_path / "array.tiff",
        "holds 2 recordings": tmp_path / "places.btf",
        "no such file": tmp_path / "absent.tif",
        "has no images": str(tmp_path / "*.bmp"),
        "mask.png is not named like f1.png": str(tmp_path / "*.png"),
        "one channel": tmp_path / "stack.tif",
        "no frames": FRAMES[:0],
        "has the shape": FRAMES[0, 0],
        "not an image": FRAMES * 1j,
        "too small": FRAMES[:, :2],
    }
    for message, source in cases.items():
        with pytest.raises(InputError, match=message):
            read(source)
