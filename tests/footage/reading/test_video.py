"""Frame numbers from the time stamps of videos, and whether a video is whole."""

from fractions import Fraction

import av
import numpy as np
import pytest

from tests.footage.reading.test_recording import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WHOLE = list(range(60))
GAPPED = [k for k in WHOLE if k not in (10, 30, 31)]
MPEG = "mpeg1video", "mpeg2video", "mpeg4"
NTSC = Fraction(30000, 1001)


def save(path, stamps, rate, codec="ffv1", tick=None, b_frames=3, sound_s=0, options=None):
    """Each picture spells its turn in bars, and the encoder predicts it from later ones."""
    settings = {
        "libx264": {"x264-params": f"bframes={b_frames}:b-adapt=0:scenecut=0:qp=8"},
        **{name: {"bf": str(b_frames), "sc_threshold": "1000000000"} for name in MPEG},
    }
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate=rate, options=settings.get(codec, {}))
        stream.codec_context.height, stream.codec_context.width = 32, 48
        stream.codec_context.pix_fmt = "gray" if codec in ("ffv1", "png", "gif") else "yuv420p"
        stream.codec_context.time_base = tick or 1 / Fraction(rate)
        stream.codec_context.thread_count = 1
        if sound_s:
            track = container.add_stream("pcm_s16le", rate=1000, layout="mono")
        for k, stamp in enumerate(stamps):
            pixels = np.random.default_rng(k).integers(60, 120, (32, 48), np.uint8)
            pixels[:8] = np.repeat(60 + 60 * (k >> np.arange(12) & 1), 4)
            frame = av.VideoFrame.from_ndarray(pixels, "gray")
            frame.pts = stamp
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
        if sound_s:
            sound = av.AudioFrame.from_ndarray(np.zeros((1, 1000 * sound_s), "i2"), layout="mono")
            sound.sample_rate, sound.pts = 1000, 0
            container.mux(track.encode(sound))
    return path


def numbers_of(path):
    """Return the frames' numbers, and the turns that their pictures spell."""
    numbers, frames = read(path)
    bars = frames[:, :8].reshape(-1, 8, 12, 4).mean(axis=(1, 3)) > 90
    return numbers, list(bars @ 2 ** np.arange(12))


@pytest.mark.parametrize("kept", [WHOLE, GAPPED])
@pytest.mark.parametrize("rate", [NTSC, 450, 600, 750, 800, 1000])
def test_stamps_in_whole_milliseconds_show_the_frames_that_were_dropped_and_no_others(
    tmp_path, rate, kept
):
    assert read(save(tmp_path / "film.mkv", kept, rate))[0] == kept


@pytest.mark.parametrize("kept", [WHOLE, GAPPED])
@pytest.mark.parametrize(
    ("name", "codec", "rate", "b_frames"),
    [
        *((f"film.{kind}", "libx264", 25, 3) for kind in ("wmv", "avi", "mp4", "mkv")),
        ("film.wmv", "libx264", 750, 1),
        ("film.flv", "libx264", 750, 1),
        ("film.wmv", "mpeg2video", 25, 0),
        ("film.wmv", "mpeg2video", 25, 2),
        ("film.wmv", "mpeg4", NTSC, 2),
        ("film.wmv", "wmv2", 99, 0),
        ("film.avi", "mpeg1video", 25, 2),
        ("film.ts", "mpeg1video", 25, 2),
        ("film.mp4", "ffv1", 750, 0),
    ],
)
def test_frames_are_numbered_as_they_were_filmed_however_they_are_stored(
    tmp_path, name, codec, rate, b_frames, kept
):
    path = save(tmp_path / name, kept, rate, codec, b_frames=b_frames)
    assert numbers_of(path) == (kept, WHOLE[: len(kept)])


@pytest.mark.parametrize(
    ("name", "codec", "rate", "count"),
    [
        ("film.wmv", "wmv2", 950, 300),
        ("film.wmv", "wmv2", 1000, 20),
        ("film.wmv", "libx264", 25, 2),
        ("film.gif", "gif", 60, 20),
        ("film.mxf", "libx264", 25, 20),
        ("film.mpg", "libx264", NTSC, 60),
        ("film.m2v", "mpeg2video", 240, 20),
        ("film.mkv", "libx264", 2000, 60),
    ],
)
def test_a_whole_video_with_coarse_or_missing_stamps_has_no_gap(tmp_path, name, codec, rate, count):
    whole = list(range(count))
    assert numbers_of(save(tmp_path / name, whole, rate, codec)) == (whole, whole)


@pytest.mark.parametrize(
    ("name", "codec", "rate", "doubt"),
    [("film.mpg", "libx264", 25, "too few"), ("film.wmv", "wmv2", 750, "too coarse")],
)
def test_a_drop_that_cannot_be_placed_gets_a_warning(tmp_path, name, codec, rate, doubt):
    with pytest.warns(UserWarning, match=doubt):
        read(save(tmp_path / name, GAPPED, rate, codec))


@pytest.mark.parametrize("name", ["film.wmv", "film.avi", "film.mkv", "film.flv"])
@pytest.mark.parametrize("share", [0.5, 0.6, 0.7, 0.8])
def test_a_cut_among_reordered_frames_warns_and_misnumbers_none(tmp_path, name, share):
    path = save(tmp_path / name, WHOLE, 25, "libx264")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.warns(UserWarning, match="is truncated"):
        numbers, turns = numbers_of(path)
    assert numbers == turns and len(numbers) > 60 * share - 12


@pytest.mark.parametrize("name", ["film.wmv", "film.mkv"])
def test_a_long_sound_track_neither_feigns_a_cut_nor_hides_one(tmp_path, name):
    path = save(tmp_path / name, WHOLE, 25, "libx264", sound_s=4)
    assert read(path)[0] == WHOLE
    with av.open(str(path)) as container:
        places = [packet.pos for packet in container.demux(video=0)]
    path.write_bytes(path.read_bytes()[: places[40]])  # Between packets, so that none is broken.
    with pytest.warns(UserWarning, match="is truncated"):
        read(path)


@pytest.mark.parametrize("kept", [WHOLE, GAPPED])
def test_the_delay_of_an_avis_compressed_sound_is_no_gap(tmp_path, kept):
    with av.open(str(tmp_path / "film.avi"), "w") as container:
        stream = container.add_stream("ffv1", rate=400, height=32, width=48, pix_fmt="gray")
        track = container.add_stream("mp3", rate=32000, layout="mono")
        sound = av.AudioFrame.from_ndarray(np.zeros((1, 8000), "i2"), layout="mono")
        sound.sample_rate, sound.pts = 32000, 0
        container.mux(track.encode(sound))
        for stamp in kept:
            frame = av.VideoFrame.from_ndarray(np.zeros((32, 48), np.uint8), "gray")
            frame.pts = stamp
            container.mux(stream.encode(frame))
    with av.open(str(tmp_path / "film.avi")) as container:
        assert [packet.dts for packet in container.demux(video=0)][1] > 1
    assert read(tmp_path / "film.avi")[0] == kept


def test_a_packet_that_holds_no_picture_is_a_gap(tmp_path):
    """Xvid marks a dropped frame so."""
    whole = save(tmp_path / "whole.avi", WHOLE, 25, "mpeg4", b_frames=0)
    with av.open(str(whole)) as source, av.open(str(tmp_path / "film.avi"), "w") as container:
        stream = container.add_stream("mpeg4", rate=25, height=32, width=48)
        for k, packet in zip(WHOLE, source.demux(), strict=False):
            copy = av.Packet(bytes(packet) if k in GAPPED else b"\0\0\1\xb6\x50\x4f")
            copy.stream, copy.pts, copy.dts, copy.time_base = stream, k, k, Fraction(1, 25)
            container.mux(copy)
    assert read(tmp_path / "film.avi")[0] == GAPPED


def test_an_mp4_that_was_trimmed_is_whole_and_one_that_was_cut_is_not(tmp_path):
    path = save(
        tmp_path / "film.mp4", range(-25, 35), 25, "mpeg4", options={"movflags": "faststart"}
    )
    assert numbers_of(path) == (WHOLE[:35], WHOLE[25:])
    with av.open(str(path)) as container:
        places = [packet.pos for packet in container.demux() if packet.size]
    path.write_bytes(path.read_bytes()[: places[-1]])
    with pytest.warns(UserWarning, match="is truncated"):
        read(path)


def test_a_live_recording_that_states_no_size_is_whole(tmp_path):
    assert read(save(tmp_path / "film.mkv", GAPPED, 25, options={"live": "1"}))[0] == GAPPED


@pytest.mark.parametrize(("name", "codec"), [("film.mkv", "ffv1"), ("film.mov", "png")])
def test_stamps_that_keep_to_no_rate_get_a_warning(tmp_path, name, codec):
    stamps = [40 * k + 25 * (k % 10 == 5) for k in WHOLE]
    with pytest.warns(UserWarning, match="do not keep to its rate") as caught:
        read(save(tmp_path / name, stamps, 25, codec, Fraction(1, 1000)))
    assert len(caught) == 1
