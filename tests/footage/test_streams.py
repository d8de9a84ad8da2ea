"""Flows of more than a spacing a frame."""

import numpy as np
import pandas as pd
import pytest

import mcstudy
from mcstudy.kernels.linking.correlate import count_steps
from tests.footage.scenes import correct_links, detections, film, lattice, match, wrong_links


def stream(travel, width=400, height=200, spread=0.02):
    """Return the paths in view of a gas spaced about 15 px, given its travel by each frame."""
    rng, travel = np.random.default_rng(0), np.asarray(travel, float)[:, None]
    count = round((width + travel.max()) * height / 15**2)
    x = rng.uniform(-travel.max(), width, count) + travel * rng.normal(1, spread, count)
    y = rng.uniform(0, height, count) + travel * rng.normal(0, spread / 4, count)
    return np.where(((x > 0) & (x < width))[..., None], np.stack([x, y], axis=-1), np.nan)


def test_the_correlation_equals_a_sum_over_all_pairs():
    rng = np.random.default_rng(0)
    origins, points = rng.uniform(0, 30, (2, 40, 2)) @ [1, 1j]
    tiles, counts = np.arange(40) % 2, np.zeros((2, 11, 11))
    count_steps(origins, tiles, points[np.argsort(points.imag)], 2.0, counts)
    steps = (points - origins[tiles == 1, None]).ravel() / 2
    steps = steps[np.maximum(abs(steps.real), abs(steps.imag)) <= 4.49]
    apart = abs(np.array([steps.imag, steps.real])[..., None] - np.arange(-5, 6))
    down, across = np.where(apart < 0.5, 0.75 - apart**2, np.maximum(1.5 - apart, 0) ** 2 / 2)
    np.testing.assert_allclose(counts[1], down.T @ across, atol=1e-12)


def test_a_dense_stream_of_streaks_with_misses_is_linked():
    paths = stream(30 * np.arange(30), 800, 300, spread=0.06)
    paths += np.random.default_rng(1).normal(0, [2, 0.3], paths.shape)
    tracks = mcstudy.track(detections(paths, missed=0.25))
    assert wrong_links(tracks) < 0.1
    assert correct_links(tracks) > 0.85
    assert tracks.vx.mean() == pytest.approx(30, abs=0.3)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("rise", [1, 8])
def test_a_stream_that_sets_in_later_is_linked(rise):
    speeds = 45 * np.clip((np.arange(40) - 15) / rise, 0, 1)
    assert correct_links(mcstudy.track(detections(stream(speeds.cumsum()), 0.2, 0.05))) > 0.97


def test_two_fast_streams_that_pass_each_other_are_linked():
    one = stream(40 * np.arange(20))
    paths = np.concatenate([one, [400, 445] - one], axis=1)
    assert correct_links(mcstudy.track(detections(paths, 0.2, 0.05))) > 0.95


def test_a_jet_beside_a_larger_still_crystal_is_linked():
    jet = stream(40 * np.arange(25), height=100)
    still = lattice((400, 400), 15) + np.array([0, 140]) + np.zeros((25, 1, 1))
    tracks = mcstudy.track(detections(np.concatenate([jet, still], axis=1), 0.1))
    assert correct_links(tracks[tracks.identity < jet.shape[1]]) > 0.95


@pytest.mark.parametrize("stride", [1, 5])
def test_a_hint_finds_what_the_data_cannot_show(stride):
    paths = lattice((200, 3000), 15, jitter=0) + np.arange(10)[:, None, None] * [153, 0]
    paths[abs(paths[..., 0] - 2200) > 700] = np.nan
    table = detections(paths, 0.1).eval(f"frame = frame * {stride}")
    assert correct_links(mcstudy.track(table)) == 0
    assert correct_links(mcstudy.track(table, flow_x_px=150 / stride)) > 0.99


@pytest.mark.parametrize("rest", [0, 20])
def test_a_live_stream_is_linked(rest):
    speeds = 40.0 * (np.arange(rest + 14) > rest)
    paths = (
        lattice((160, 1000), 16, jitter=0.3) + speeds.cumsum()[:, None, None] * [1, 0] - [600, 0]
    )
    tracker = mcstudy.Tracker()
    tracks = pd.concat(map(tracker.update, film(paths, (160, 380), 1.2)), ignore_index=True)
    tracks = tracks.assign(identity=match(tracks, paths)[0])
    assert correct_links(tracks) > 0.97
    assert np.median(abs(tracks[tracks.frame > rest + 2].vx - 40)) < 0.2
