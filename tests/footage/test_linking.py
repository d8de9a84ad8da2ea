import numpy as np
import pandas as pd
import pytest

import mcstudy
from tests.footage.scenes import correct_links, detections, drift, lattice, vortex, wrong_links

SPACING = 17
CRYSTAL = lattice((400, 400), SPACING, jitter=0)
LIQUID = lattice((400, 400), SPACING, jitter=0.3)
GAS = np.random.default_rng(0).uniform(0, 400, (600, 2))
TIME = np.arange(15)[:, None, None]


def linked(paths, noise=0.1, missed=0.0, **settings):
    return correct_links(mcstudy.track(detections(paths, noise, missed), **settings))


@pytest.mark.parametrize("points", [CRYSTAL, LIQUID, GAS])
@pytest.mark.parametrize("core", [40, 100, 1000])
def test_a_vortex_with_steps_of_most_of_a_spacing_is_linked(points, core):
    assert linked(vortex(points, 15, 0.7 * SPACING, core)) > 0.995


@pytest.mark.parametrize("points", [CRYSTAL, LIQUID])
def test_a_vortex_is_linked_through_noise_and_misses(points):
    assert linked(vortex(points, 15, 0.7 * SPACING, 100), noise=0.4, missed=0.1) > 0.98


@pytest.mark.parametrize("step", [0, 0.2, 2])
@pytest.mark.parametrize("frames", [5, 50])
def test_a_lone_particle_keeps_its_track_however_little_it_roams(step, frames):
    paths = np.random.default_rng(0).normal(0, step, (frames, 1, 2)).cumsum(axis=0)
    assert linked(paths, noise=0.3) == 1


def test_a_fast_uniform_flow_is_linked_from_two_frames_alone():
    assert linked(drift(LIQUID, 2, (10, 6))) > 0.99


def test_particles_that_fly_their_own_ways_are_linked():
    assert linked(LIQUID + np.random.default_rng(1).normal(0, 4, LIQUID.shape) * TIME) > 0.99


def test_missed_particles_in_a_lattice_do_not_lead_to_the_next_site():
    assert wrong_links(mcstudy.track(detections(CRYSTAL + 0 * TIME, 0.1, missed=0.4))) < 0.001


def test_brownian_particles_are_linked():
    steps = np.random.default_rng(1).normal(0, 1, (15, *LIQUID.shape))
    assert linked(LIQUID + steps.cumsum(axis=0), noise=0) > 0.995


def test_a_fast_particle_that_enters_a_still_crystal_is_followed():
    intruder = np.where(TIME > 4, [100.0, 104.0] + TIME * [12.5, 0.7], np.nan)
    tracks = mcstudy.track(detections(np.concatenate([intruder, LIQUID + 0 * TIME], axis=1), 0.1))
    assert tracks[tracks.identity == 0].particle.nunique() == 1
    assert correct_links(tracks) == 1


def test_a_knock_against_the_camera_breaks_no_track():
    assert linked(LIQUID + (TIME > 7) * np.array([5.0, -3.0])) > 0.999


def test_a_dense_field_with_a_wide_gate_is_linked():
    points = lattice((1000, 1000), 10)
    assert linked(drift(points, 3), gate_px=35) == 1


@pytest.mark.slow
def test_the_order_of_the_rows_does_not_matter_even_with_ties():
    table = detections(vortex(GAS / 4, 8, 3, 30), 0.5, 0.1).round()
    first, second = (mcstudy.track(table.sample(frac=1, random_state=k)) for k in (1, 2))
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_time_passes_across_a_missing_frame():
    table = detections(drift(LIQUID, 12, (6, 0)), 0.01)
    tracks = mcstudy.track(table[~table.frame.isin([5, 6])])
    assert correct_links(tracks) == 1
    np.testing.assert_allclose(tracks[tracks.frame >= 7].vx, 6, atol=0.05)


def test_a_track_ends_after_its_memory():
    table = detections(drift(LIQUID[:5], 12))
    gapped = table[~table.frame.isin([5, 6])]
    assert mcstudy.track(gapped, memory_frames=2).particle.nunique() == 5
    assert mcstudy.track(gapped, memory_frames=1).particle.nunique() == 10
    far = table.assign(frame=table.frame + (table.frame > 5) * 10**12)
    assert mcstudy.track(far).particle.nunique() == 10


def test_every_tenth_frame_is_a_recording_too():
    table = detections(drift(LIQUID, 8, (2, 0)), 0.01)
    tracks = mcstudy.track(table.assign(frame=table.frame * 10))
    assert correct_links(tracks) == 1
    np.testing.assert_allclose(tracks[tracks.frame > 20].vx, 0.2, atol=0.005)


@pytest.mark.parametrize("rows", [[], [(3, 1, 1)], [(0, 1, 1), (0, 1, 1), (1, 1, 1), (2, 1, 1)]])
def test_the_smallest_tables_give_a_finite_row_per_detection(rows):
    tracks = mcstudy.track(pd.DataFrame(rows, columns=["frame", "x", "y"]))
    assert len(tracks) == len(rows)
    assert np.isfinite(tracks.to_numpy(float)).all()
