"""Regions, masks, blank areas, ranges of frames and dark frames, in locating."""

import itertools

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import mcstudy
from mcstudy.tracking.locating.blanks import blank_value
from tests.footage.scenes import as_bytes, draw, drift, f1_score, film, lattice, match

pytestmark = pytest.mark.filterwarnings("error")

SHAPE = (150, 190)
ROWS, COLUMNS = np.indices(SHAPE)
RADII = np.hypot(COLUMNS - 95, ROWS - 75)
PATHS = drift(lattice(SHAPE, 20), 6)
FRAMES = as_bytes(film(PATHS, SHAPE, peak=80, background=40))
WINDOWS = {
    "round": RADII < 60,
    "ring": (RADII > 25) & (RADII < 72),
    "border": (COLUMNS > 1) & (COLUMNS < 188),
    "box": (abs(COLUMNS - 95) > 25) | (abs(ROWS - 75) > 12),
    "wedge": COLUMNS + ROWS > 90,
}


def inside(window, paths=PATHS):
    """Return the particles that stay clear of a window's rim."""
    room = ndimage.distance_transform_edt(window)
    x, y = np.moveaxis(paths.round().astype(int), -1, 0)
    return paths[:, (room[y, x] > 6).all(axis=0)]


def assert_found(table, paths):
    assert f1_score(table, paths) == 1
    assert match(table, paths)[1].max() < 0.2


@pytest.mark.parametrize("value", [0, 40, 255, np.nan])
@pytest.mark.parametrize("name", WINDOWS)
def test_the_rim_of_a_painted_area_is_no_row_of_particles(name, value):
    paths = inside(WINDOWS[name])
    frames = as_bytes(film(paths, SHAPE, peak=80, background=40))
    assert_found(mcstudy.locate(np.where(WINDOWS[name], frames, value)), paths)


def test_a_blank_area_does_not_hide_a_huge_offset():
    paths = inside(WINDOWS["round"])
    assert_found(mcstudy.locate(film(paths, SHAPE, background=1e10) * WINDOWS["round"]), paths)


def test_dark_particles_are_found_in_a_window():
    paths = inside(WINDOWS["round"])
    frames = as_bytes(200 - film(paths, SHAPE, peak=80))
    assert_found(mcstudy.locate(frames * WINDOWS["round"]), paths)


@pytest.mark.parametrize("step", [10, 40])  # A row of spots, and one vast spot.
def test_the_rim_of_a_real_window_warns_until_it_is_masked(step):
    paths = inside(RADII < 56)
    frames = film(paths, SHAPE, peak=80) + step * WINDOWS["round"]
    with pytest.warns(UserWarning, match="lie along a step in brightness"):
        assert f1_score(mcstudy.locate(frames), paths) < 1
    assert_found(mcstudy.locate(frames, mask=RADII < 57), paths)


def test_a_blank_border_may_grow_as_drift_is_taken_out():
    paths = inside(COLUMNS > 25)
    frames = as_bytes(film(paths, SHAPE, peak=80, background=40))
    assert_found(mcstudy.locate(frames * (5 * np.arange(6)[:, None, None] <= COLUMNS)), paths)


@pytest.mark.parametrize(
    "frame",
    [
        as_bytes(film(PATHS[:1], SHAPE, background=-20)[0]),
        as_bytes(film(PATHS[:1], SHAPE, background=-50)[0] + 0.5 * COLUMNS),
        as_bytes(film(inside(RADII < 50)[:1], SHAPE, 4, noise=0)[0]),
        as_bytes(FRAMES[0] + draw([95, 75], SHAPE, 7, 1e5)),
        as_bytes(film(lattice(SHAPE, 7, margin=30)[None], SHAPE, 2, 60, -15, 1)[0]),
        as_bytes(film(PATHS[:1], SHAPE, noise=0)[0] + 0.03 * COLUMNS),
        np.where(RADII < 15, 255, FRAMES[0]),
        np.where(RADII < 30, 255, 0),
    ],
)
def test_a_clipped_background_or_a_flat_particle_is_no_blank_area(frame):
    assert blank_value(frame) is None


@pytest.mark.parametrize("settings", [{}, {"centroid": "moment-baseline", "threshold": 60}])
def test_what_a_mask_hides_has_no_effect(settings):
    window = WINDOWS["ring"]
    glare = np.random.default_rng(0).integers(0, 256, FRAMES.shape, np.uint8)
    table = mcstudy.locate(np.where(window, FRAMES, glare), mask=window, **settings)
    pd.testing.assert_frame_equal(table, mcstudy.locate(FRAMES, mask=window, **settings))
    errors = match(table, PATHS)[1]
    assert errors[~table.edge].max() < 0.25 < errors[table.edge].max()
    clear = inside(window)
    assert np.count_nonzero(match(table, clear)[0] >= 0) == clear[..., 0].size
    assert window[table.y.round().astype(int), table.x.round().astype(int)].all()


@pytest.mark.parametrize("name", ["mask.png", "mask.tif", "mask.jpg"])
def test_a_mask_may_be_a_file(tmp_path, name):
    Image.fromarray(WINDOWS["round"] * np.uint8(255)).save(tmp_path / name)
    pd.testing.assert_frame_equal(
        mcstudy.locate(FRAMES, mask=tmp_path / name), mcstudy.locate(FRAMES, mask=WINDOWS["round"])
    )


@pytest.mark.parametrize("region", [(51, 44, 131, 113), "51,44,131,113"])
def test_a_region_gives_the_whole_images_positions_even_on_its_border(region):
    whole = mcstudy.locate(FRAMES)
    expected = whole.query("51 <= x < 131 and 44 <= y < 113").reset_index(drop=True)
    assert (expected.x < 52).any()
    part = mcstudy.locate(FRAMES, region=region, **whole.attrs["settings"])
    pd.testing.assert_frame_equal(part, expected, atol=1e-3)


def test_settings_are_chosen_from_the_region_alone():
    paths = inside(COLUMNS > 110)
    frames = film(paths, SHAPE, peak=40, background=200)
    frames -= film(inside(COLUMNS < 80), SHAPE, 3, 190, 0, 0)
    assert mcstudy.locate(frames).attrs["settings"]["invert"]
    table = mcstudy.locate(frames, region=(110, 0, 999, 999))
    assert f1_score(table, paths) == 1


@pytest.mark.parametrize(
    ("frames", "numbers"),
    [("2:5", [2, 3, 4]), ((4, 99), [4, 5]), (slice(2), [0, 1]), (range(1, 6, 2), [1, 3, 5])],
)
@pytest.mark.parametrize("kind", [np.array, iter])
def test_frames_keep_their_numbers(frames, numbers, kind):
    whole = mcstudy.locate(FRAMES)
    part = mcstudy.locate(kind(FRAMES), frames=frames, **whole.attrs["settings"])
    pd.testing.assert_frame_equal(part, whole[whole.frame.isin(numbers)].reset_index(drop=True))


def test_a_range_ends_an_endless_stream():
    assert set(mcstudy.locate(itertools.cycle(FRAMES), frames="20:22").frame) == {20, 21}


def test_a_dark_frame_takes_out_a_fixed_pattern(tmp_path):
    rng = np.random.default_rng(1)
    pattern = 300 + 60 * (COLUMNS % 16 < 2) + draw([[20, 19], [120, 89]], SHAPE, 2, 400)
    frames = (FRAMES + pattern).astype(np.uint16)
    darks = (pattern + rng.normal(0, 3, (16, *SHAPE))).astype(np.uint16)
    tifffile.imwrite(tmp_path / "dark.tif", darks)
    assert f1_score(mcstudy.locate(frames), PATHS) < 0.99
    for dark in darks, darks.mean(axis=0), tmp_path / "dark.tif":
        assert_found(mcstudy.locate(frames, dark=dark), PATHS)
    part = mcstudy.locate(frames, dark=darks, region=(100, 70, 190, 150))
    assert len(part) > 50 and match(part, PATHS)[1].max() < 0.2


def test_doubtful_images_warn():
    with pytest.warns(UserWarning, match="dark is brighter than the footage"):
        mcstudy.locate(FRAMES, dark=np.full(SHAPE, 30 * 256))
    with pytest.warns(UserWarning, match="mask is not black and white"):
        mcstudy.locate(FRAMES, mask=COLUMNS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": (1, 2, 3)}, "four numbers"),
        ({"region": "100,50,40,30"}, "not a width and a height"),
        ({"region": (0, 0, np.nan, 9)}, "is empty"),
        ({"region": (200, 0, 300, 50)}, "region leaves less than 3 × 3 of the frame's 190 × 150"),
        ({"region": (0, 0, 20, 20), "mask": WINDOWS["round"]}, "mask within region leaves"),
        ({"mask": WINDOWS["round"].T}, "mask is 150 × 190 pixels, but the frames are 190 × 150"),
        ({"mask": RADII < 0}, "black all over"),
        ({"mask": FRAMES}, "mask: it must be one image"),
        ({"mask": "absent.png"}, "mask: absent.png: there is no such file"),
        ({"dark": FRAMES[0, :99]}, "dark is 190 × 99"),
        ({"dark": RADII * np.nan}, "not finite"),
        ({"frames": "6:9"}, "takes none of the array, whose frames are numbered from 0 to 5"),
        ({"frames": "4:2"}, "must rise"),
        ({"frames": "-3:"}, "must rise from 0"),
        ({"frames": 3}, "must be a range"),
        ({"frames": [1, 2, 3]}, "must be a range"),
        ({"frames": (0.5, 2)}, "must be a range"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(mcstudy.InputError, match=message):
        mcstudy.locate(FRAMES, **options)
