import io

import numpy as np
import pandas as pd
import pytest
import tifffile
import trackpy
import xarray as xr
from PIL import Image

import mcstudy
from tests.footage.scenes import as_bytes, detections, drift, f1_score, film, lattice, swinging

PATHS = drift(lattice((60, 140), 22), 12, (0.5, 0.1))
FRAMES = as_bytes(film(PATHS, (70, 150)))


@pytest.fixture
def tiff(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("film.tif", FRAMES)
    return tmp_path / "film.tif"


def test_locating_and_then_tracking_equals_tracking(cli, tiff):
    assert cli("locate", tiff, "--out", "spots.csv").code == 0
    assert f1_score(pd.read_csv("spots.csv"), PATHS) == 1
    assert cli("track", "spots.csv", "--out", "tracks.csv").code == 0
    pd.testing.assert_frame_equal(pd.read_csv("tracks.csv"), mcstudy.track(FRAMES))


def test_the_printed_settings_give_the_same_tracks(cli, tiff):
    first = cli("track", tiff)
    flags = first.err.splitlines()[-1].split()
    assert "--set" in flags
    assert cli("track", tiff, *flags).out == first.out


def test_frames_that_a_shell_lists_are_sorted_and_an_empty_one_is_bridged(cli, tiff):
    for number, frame in enumerate(FRAMES):
        Image.fromarray(frame * (number != 4)).save(f"frame_{number}.png")
    tracks = pd.read_csv(io.StringIO(cli("track", *sorted(tiff.parent.glob("*.png"))).out))
    assert tracks.particle.nunique() == PATHS.shape[1]
    np.testing.assert_allclose(tracks[tracks.frame > 4].vx, 0.5, atol=0.05)


@pytest.mark.parametrize("name", [lambda k: f"t_{(k + 15) / 20}", lambda k: f"run1.{k}"])
def test_times_and_counters_after_a_dot_are_sorted(cli, tiff, name):
    for number, frame in enumerate(FRAMES):
        Image.fromarray(frame).save(f"{name(number)}.png")
    assert cli("locate", "*.png").out == cli("locate", tiff).out


def test_finding_nothing_is_said(cli, tiff):
    assert "No particles" in cli("locate", tiff, "--set", "filtered_threshold=999").err


def test_trackpy_accepts_the_table():
    tracks = trackpy.filter_stubs(mcstudy.track(FRAMES), 5)
    np.testing.assert_allclose(
        trackpy.compute_drift(tracks).iloc[-1][["x", "y"]], [5.5, 1.1], atol=0.05
    )
    assert trackpy.emsd(tracks, 1, 1).loc[2.0] == pytest.approx(1.04, rel=0.03)


@pytest.mark.slow
def test_tracks_can_be_a_dataset_and_a_picture(cli, tiff):
    for _ in range(2):
        assert cli("track", tiff, "--out", "tracks.zarr", "--plot", "tracks.png").code == 0
    stored, table = xr.open_zarr("tracks.zarr").load(), mcstudy.track(FRAMES)
    xr.testing.assert_identical(stored, mcstudy.track(FRAMES, dataset=True))
    assert (
        stored.vx.sel(frame=7, particle=2) == table.query("frame == 7 and particle == 2").vx.item()
    )
    assert np.asarray(Image.open("tracks.png")).std() > 10


def test_text_that_is_carried_along_stays_text(cli, tiff):
    tiff.with_name("spots.csv").write_text('frame,x,y,=note,particle,z\n0,1,2,"=1,""a""",77,\n')
    header, row = cli("track", "spots.csv").out.splitlines()
    assert header.endswith(",'=note,particle_input,z")
    assert row.endswith(''',"'=1,""a""",77,''')


@pytest.mark.parametrize("command", ["locate", "track"])
def test_a_truncated_file_leaves_earlier_output_intact(cli, tiff, command):
    cli(command, tiff, "--out", "out.csv")
    before = tiff.with_name("out.csv").read_bytes()
    tiff.write_bytes(tiff.read_bytes()[:70_000])
    ending = cli(command, tiff, "--out", "out.csv")
    assert (ending.code, ending.err.count("\n")) == (2, 1)
    assert "film.tif is truncated" in ending.err
    assert tiff.with_name("out.csv").read_bytes() == before
    assert sorted(path.name for path in tiff.parent.iterdir()) == ["film.tif", "out.csv"]


def test_folders_for_the_results_are_made(cli, tiff):
    assert cli("locate", tiff, "--out", "a/b/spots.csv").code == 0
    assert cli("track", "a/b/spots.csv", "--out", "c/t.zarr", "--plot", "d/t.png").code == 0
    assert xr.open_zarr("c/t.zarr").sizes["particle"] == PATHS.shape[1]
    assert Image.open("d/t.png").width > 100


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("spots.csv", "is the input"),
        ("mine.zarr", "does not hold tracks"),
        ("spots.csv/more/tracks.csv", "spots.csv is not a folder"),
        ("tracks.xls", "must end in .csv or .zarr"),
    ],
)
def test_a_bad_place_for_the_result_is_refused(cli, tiff, out, message):
    tiff.with_name("spots.csv").write_text("frame,x,y\n0,1,2\n")
    tiff.with_name("mine.zarr").mkdir()
    ending = cli("track", "spots.csv", "--out", out)
    assert ending.code == 2
    assert message in ending.err


def test_a_part_of_the_footage_is_tracked_live_or_whole(cli, tiff):
    dark, mask = np.full(FRAMES.shape[1:], 3, np.uint8), np.ones(FRAMES.shape[1:], bool)
    mask[40:] = False
    Image.fromarray(dark).save("dark.png"), Image.fromarray(mask).save("mask.png")
    flags = "--region", "0,0,70,70", "--mask", "mask.png", "--dark", "dark.png", "--frames", "2:9"
    spots, tracks = (
        pd.read_csv(io.StringIO(cli(c, tiff, *flags).out)) for c in ("locate", "track")
    )
    assert set(tracks.frame) == set(range(2, 9)) and tracks.x.max() < 70 and tracks.y.max() < 40
    np.testing.assert_array_equal(tracks.x_measured, spots.x)
    live = mcstudy.Tracker(region=(0, 0, 70, 70), mask=mask, dark=dark).update(FRAMES[2])
    np.testing.assert_allclose(live.x_measured, spots.x[spots.frame == 2], atol=0.05)


@pytest.mark.parametrize(("unit", "size"), [("", 2.5e-5), ("um", 25.0)])
def test_a_table_gives_the_same_tracks_in_any_unit(cli, tiff, unit, size):
    pixels = detections(swinging(lattice((160, 160), 20), 40, 3, 30)[0], 0.1)
    names = {"x": f"u ({unit})" if unit else "u", "y": f"v ({unit})" if unit else "v"}
    scaled = pixels.assign(x=pixels.x * size, y=pixels.y * size).rename(columns=names)
    scaled.to_csv("other.csv", index=False)
    columns = f"x={names['x']},y={names['y']}"
    assert cli("track", "other.csv", "--columns", columns, "--out", "t.zarr").code == 0
    found, expected = (
        xr.open_zarr("t.zarr", consolidated=False),
        mcstudy.track(pixels, dataset=True),
    )
    for name in "x", "x_measured", "vx", "vx_std":
        np.testing.assert_allclose(found[name][5:] / size, expected[name][5:], atol=0.01)
    assert found.vx.units == f"{unit or 'table units'}/frame"
    assert found.settings["sigma_r"] == pytest.approx(0.1 * size, rel=0.1)


def test_a_doubt_about_the_input_is_part_of_the_verdict(cli, tiff):
    table = detections(PATHS, 0.1)
    table.assign(z=table.identity % 2).to_csv("layers.csv", index=False)
    with pytest.warns(UserWarning, match='"z" varies') as caught:
        tracks = mcstudy.track("layers.csv")
    assert [str(each.message) for each in caught] == tracks.attrs["quality"]["warnings"]
    assert cli("track", "layers.csv").err.count('"z" varies') == 1
