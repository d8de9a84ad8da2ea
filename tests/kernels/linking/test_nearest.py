import numpy as np
from numba import njit

from mcstudy.kernels.linking.nearest import LinkSettings, link_frame, make_live_tracks, reset


@njit
def _link(linker, restart, x, y, settings, track_of):
    if restart:
        reset(linker)
    link_frame(linker, x, y, len(x), settings, track_of)


def link(frames, gate=3.0, memory=2, linker=None):
    """Link a dict from frame numbers to lists of points."""
    linker = linker or make_live_tracks(max(map(len, frames.values())), memory)
    numbers, before = [], None
    for frame, points in frames.items():
        x, y = np.reshape(points, (-1, 2)).astype(float).T.copy()
        track_of = np.empty(len(x), np.int64)
        settings = LinkSettings(gate, memory, 1 if before is None else frame - before)
        _link(linker, before is None, x, y, settings, track_of)
        numbers.append(track_of.tolist())
        before = frame
    return numbers


def test_tracks_keep_their_numbers_and_strangers_get_new_ones():
    frames = {0: [(0, 0), (20, 0)], 1: [(20, 1), (9, 9), (1, 0)], 2: [(2, 0), (20, 5.1)]}
    assert link(frames) == [[0, 1], [1, 2, 0], [0, 3]]


def test_crossing_tracks_follow_their_velocities():
    frames = {t: [(2 * t, 0), (11 - 2 * t, 0.1)] for t in range(7)}
    assert link(frames) == [[0, 1]] * 7


def test_a_track_survives_just_its_memory_of_missed_frames():
    start = {0: [(0, 0)], 1: [(2, 0)]}
    assert link(start | {2: [], 3: [], 4: [(8, 0)]})[-1] == [0]
    assert link(start | {2: [], 3: [], 4: [], 5: [(10, 0)]})[-1] == [1]


def test_time_passes_across_frames_that_are_left_out():
    start = {0: [(0, 0)], 1: [(2, 0)]}
    assert link(start | {4: [(4, 0), (8, 0)]})[-1] == [1, 0]
    assert link(start | {5: [(10, 0)]})[-1] == [1]


def test_abundant_false_alarms_do_not_break_true_tracks():
    rng = np.random.default_rng(5)
    sites = np.array([(12, 32), (32, 32), (52, 32)])
    frames = {}
    for t in range(400):
        false = rng.uniform(0, 64, (60, 2))
        apart = np.linalg.norm(false[:, None] - sites, axis=-1).min(axis=1) > 3
        frames[t] = np.r_[sites + rng.normal(0, 0.2, (3, 2)), false[apart]]
    assert all(numbers[:3] == [0, 1, 2] for numbers in link(frames))


def test_a_reset_linker_repeats_itself_when_every_detection_is_new():
    frames = {t: [(100 * t, 10 * k) for k in range(20)] for t in range(9)}
    linker = make_live_tracks(20, 2)
    expected = np.arange(180).reshape(9, 20).tolist()
    assert link(frames, linker=linker) == link(frames, linker=linker) == expected
