import gc
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import mcstudy
from tests.footage.scenes import (
    correct_links,
    crystal,
    drift,
    film,
    lattice,
    match,
    rms_error,
    vortex,
)

SHAPE = (100, 140)
PATHS = drift(lattice((80, 100), 20), 70, (0.4, 0.2))
FRAMES = film(PATHS, SHAPE)


def live(frames, paths, **settings):
    tracker = mcstudy.Tracker(**settings)
    tracks = pd.concat(map(tracker.update, frames), ignore_index=True)
    return tracks.assign(identity=match(tracks, paths)[0])


@pytest.mark.parametrize("estimator", ["kalman", "ptv"])
def test_live_tracks_equal_those_of_the_whole_recording(estimator):
    whole = mcstudy.track(FRAMES, estimator=estimator, sigma_q=0.01)
    tracks = live(FRAMES, PATHS, **whole.attrs["settings"])
    pd.testing.assert_frame_equal(tracks.drop(columns="identity"), whole, atol=1e-3)


def test_a_tracker_tunes_itself():
    tracks = live(FRAMES, PATHS)
    assert correct_links(tracks) == 1
    late = tracks[tracks.frame > 20]
    assert rms_error(late, PATHS) < 0.6 * rms_error(late, PATHS, ("x_measured", "y_measured"))


def test_a_live_vortex_is_linked():
    paths = vortex(lattice((300, 300), 17) + 60, 12, 12, 70)
    assert correct_links(live(film(paths, (420, 420)), paths)) > 0.99


def test_empty_and_dropped_frames_take_their_time():
    tracker = mcstudy.Tracker()
    assert tracker.update(np.zeros(SHAPE), number=-1).empty
    for frame in FRAMES[:10]:
        before = tracker.update(frame)
    assert tracker.update(film([[]], SHAPE)[0]).empty
    after = tracker.update(FRAMES[12], number=12)
    assert set(after.particle) == set(before.particle)
    np.testing.assert_allclose(after.vx, 0.4, atol=0.03)
    assert set(tracker.update(FRAMES[30], number=30).particle).isdisjoint(after.particle)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(does not fit|probably chance)")
def test_memory_does_not_grow_while_tracks_come_and_go():
    tracker, sizes = mcstudy.Tracker(memory_frames=0), []
    halves = np.where(
        np.arange(140) < 70, [FRAMES[0], FRAMES[0] * 0 + 10], [FRAMES[0] * 0 + 10, FRAMES[0]]
    )
    live(FRAMES[:5], PATHS)  # Compiling would be slow while allocations are traced.
    tracemalloc.start()
    for step in range(400):
        newest = tracker.update(halves[step // 3 % 2]).particle.max()
        if step in (99, 399):
            gc.collect()
            traces = tracemalloc.take_snapshot().traces
            sizes.append(sum(t.size for t in traces if t.domain == np.lib.tracemalloc_domain))
    tracemalloc.stop()
    assert newest > 500
    assert sizes[1] == sizes[0] > 0


def test_a_bad_frame_is_refused_and_the_tracker_carries_on():
    tracker = mcstudy.Tracker()
    first = tracker.update(FRAMES[0])
    with pytest.raises(mcstudy.InputError, match="frame 1 is 100 × 140"):
        tracker.update(FRAMES[1].T)
    with pytest.raises(mcstudy.InputError, match="must rise"):
        tracker.update(FRAMES[1], number=0)
    assert set(tracker.update(FRAMES[1]).particle) == set(first.particle)
    with pytest.raises(mcstudy.InputError, match="later frames"):
        mcstudy.Tracker(smooth=True)


@pytest.mark.slow
def test_a_live_filter_gains_from_the_plasmas_forces():
    study, frames, truth, _ = crystal(centroid="quadratic")
    free, forced = (
        live(frames, truth, **known).query("frame > 70") for known in ({}, {"study": study})
    )
    assert rms_error(forced, truth) < 0.95 * rms_error(free, truth)
