import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from scipy import linalg, stats
from scipy.spatial import distance_matrix

from mcstudy.dust.model import estimate, simulate
from mcstudy.dust.parameters import Score
from mcstudy.model.streams import Streams
from mcstudy.physics.kernel_arguments import force_law
from mcstudy.physics.parameters import Camera, Plasma
from mcstudy.physics.units import to_pixels
from mcstudy.tracking.parameters import Filter
from tests.dust.twins import acceleration, outputs

CAMERA, BURN_IN = Camera(frames=30), 8
STREAMS = Streams(1, np.arange(1), "simulate")


class Case:
    """One member with patchy measurements, and the model's own estimates from them."""

    def __init__(self, plasma=None, **settings):
        self.plasma, self.filter = plasma or Plasma(), Filter(targets="all", **settings)
        motion = simulate(self.plasma, CAMERA, STREAMS)
        truth, velocity, centre = (motion[k] for k in ("truth", "truth_velocity", "trap_centre"))
        rng = np.random.default_rng(0)
        measured = truth + rng.normal(0, 0.1, truth.shape)
        measured[rng.random(truth.shape) < 0.06] = np.nan  # Mostly half of a measurement.
        measured[0, 0, 0, 1] = measured[0, :3, 2] = measured[0, 12:16, 0] = np.nan
        (self.found,) = estimate(
            *(truth, velocity, centre, measured, None, self.plasma, CAMERA, [self.filter]),
            *(Score(burn_in_frames=BURN_IN), STREAMS, ["estimate"]),
        )
        centre = centre + np.array([self.filter.centre_error_px, 0])
        self.centre, self.truth, self.velocity = centre[0], truth[0] - centre[0], velocity[0]
        self.z = (
            np.where(np.isnan(measured[0]).any(-1, keepdims=True), np.nan, measured[0]) - centre
        )
        f, true = self.filter, to_pixels(self.plasma, CAMERA)
        believed = {
            "charge_e": self.plasma.charge_e * (1 + f.charge_error),
            "debye_length_m": self.plasma.debye_length_m * (1 + f.debye_length_error),
            "confinement_hz": np.sqrt(true.trap) * 200 / (2 * np.pi) * (1 + f.confinement_error),
        }
        law = force_law(to_pixels(self.plasma.model_copy(update=believed), CAMERA))
        scale = f.force_scale * (f.estimator != "kalman")
        self.law = law._replace(strength=scale * law.strength, trap=scale * law.trap)
        self.verlet = f.estimator != "kalman" and (f.prediction == "verlet" or f.estimator == "imm")
        drag = scale * true.damping * self.verlet
        self.flight = linalg.expm([[0, 1, 0], [0, -drag, 1], [0, 0, 0]])[:2]  # of q, v and a force
        self.steady, self.tied = 0, None
        if self.filter.neighbour_cutoff != "auto":
            mean = np.nanmean(self.z, 0)
            self.tied = distance_matrix(mean, mean) <= 1.02 * 20 * self.filter.neighbour_cutoff
            self.steady = acceleration(self.law, mean, mean) - acceleration(
                self.law, mean, mean, self.tied
            )
        on_acceleration = self.filter.process_noise == "acceleration" or (
            self.filter.estimator == "kalman" or self.plasma.dynamics == "langevin"
        )
        shape = [0.5, 1] if on_acceleration else [1, 0]
        self.q = self.filter.sigma_q**2 * np.outer(shape, shape)

    def last_seen(self, frame):
        result = np.full_like(self.z[0], np.nan)
        for z in self.z[: frame + 1]:
            result = np.where(np.isnan(z), result, z)
        return result


def derivative(function, x):
    steps = 1e-4 * np.eye(len(x))
    return np.transpose([(function(x + step) - function(x - step)) / 2e-4 for step in steps])


@pytest.mark.parametrize(
    "case",
    [
        {},
        {"sigma_q": 0.004, "sigma_r": 0.07, "process_noise": "acceleration"},
        {"plasma": Plasma(force_law="attractive-tail", charge_e=25000.0), "force_scale": 0.8},
    ],
)
def test_the_filter_equals_filterpy_on_the_papers_six_states(case):
    case, position = Case(**case), [0, 3]
    pick = np.eye(6)[position]
    ekf = ExtendedKalmanFilter(6, 2)
    ekf.x, ekf.R = pick.T @ case.z[1, 0], case.filter.sigma_r**2 * np.eye(2)
    ekf.P = np.diag([case.filter.sigma_r**2, 1, 1] * 2)
    ekf.Q = np.kron(np.eye(2), linalg.block_diag(case.q, 0.3))
    for frame in range(2, CAMERA.frames):

        def step(x, neighbours=case.last_seen(frame - 1)):  # noqa: B008
            q, v, a = x.reshape(2, 3).T
            force = acceleration(case.law, q[None], neighbours)[0]
            return np.transpose([q + v + force / 2, v + force, a]).ravel()

        ekf.F, predicted = derivative(step, ekf.x), step(ekf.x)
        ekf.predict()
        ekf.x = predicted
        if not np.isnan(case.z[frame, 0, 0]):
            ekf.update(case.z[frame, 0], lambda _: pick, lambda x: pick @ x)
        found = case.found["estimate"][0, frame, 0] - case.centre
        np.testing.assert_allclose(found, ekf.x[position], atol=1e-8)
        np.testing.assert_allclose(
            case.found["estimate_velocity"][0, frame, 0], ekf.x[[1, 4]], atol=1e-8
        )
    assert np.isnan(case.found["estimate"][0, 0, 0]).all()


def dense_reference(case):
    """The textbook filter and smoother on one dense state (particle, q or v, axis).

    The separate filters are the case in which neighbours are given, not part of the state.
    """
    count, r = case.plasma.particles, case.filter.sigma_r**2
    x, p, started = np.zeros(4 * count), np.eye(4 * count), np.zeros(count, bool)
    process, log = np.kron(np.eye(count), np.kron(case.q, np.eye(2))), []
    for frame, z in enumerate(case.z):
        ahead = np.kron([1, case.flight[0, 2] * case.verlet], np.eye(2)).T  # where forces are taken
        given = np.where(started[:, None], x.reshape(-1, 4) @ ahead, np.nan)
        if case.filter.estimator == "ekf":
            given = (case.last_seen(frame - 1) + case.last_seen(frame - 1 + case.verlet)) / 2

        def step(x, started=started[:, None], given=given, ahead=ahead):
            state = x.reshape(-1, 4)
            q, joint = state @ ahead, case.filter.estimator == "ekf-joint"
            sources = np.where(started, q, np.nan) if joint else given
            a = started * (acceleration(case.law, q, sources, case.tied) + case.steady)
            return (np.c_[state, a] @ np.kron(case.flight, np.eye(2)).T).ravel()

        f, x = derivative(step, x), step(x)
        p = f @ p @ f.T + process
        prior, seen = (x.copy(), p.copy()), ~np.isnan(z[:, 0])
        h = np.kron(np.eye(count)[seen & started], np.eye(2, 4))
        innovation, s = z[seen & started].ravel() - h @ x, h @ p @ h.T + r * np.eye(len(h))
        nis = np.full(count, np.nan)
        for k, particle in enumerate(np.flatnonzero(seen & started)):
            own = slice(2 * k, 2 * k + 2)
            nis[particle] = innovation[own] @ np.linalg.solve(s[own, own], innovation[own])
        gain = p @ h.T @ np.linalg.inv(s)
        x, p = x + gain @ innovation, p - gain @ s @ gain.T
        for particle in np.flatnonzero(seen & ~started):
            own = slice(4 * particle, 4 * particle + 4)
            x[own], p[own, own] = [*z[particle], 0, 0], np.diag([r, r, 1, 1])
        started = started | seen
        log.append({"x": x, "p": p, "f": f, "prior": prior, "started": started, "nis": nis})
    if case.filter.smooth:
        for now, later in zip(log[-2::-1], log[:0:-1], strict=True):
            gain = now["p"] @ later["f"].T @ np.linalg.inv(later["prior"][1])
            now["x"] = now["x"] + gain @ (later["x"] - later["prior"][0])
            now["p"] = now["p"] + gain @ (later["p"] - later["prior"][1]) @ gain.T
    means = np.array([np.where(e["started"][:, None], e["x"].reshape(-1, 4), np.nan) for e in log])
    blocks = np.array([np.einsum("iaib->iab", e["p"].reshape(count, 4, count, 4)) for e in log])
    return means, blocks[..., :2, :2], np.array([e["nis"] for e in log])


def assert_equals_reference(case):
    (means, covariances, nis), found = dense_reference(case), case.found
    np.testing.assert_allclose(found["estimate"][0] - case.centre, means[..., :2], atol=1e-7)
    np.testing.assert_allclose(found["estimate_velocity"][0], means[..., 2:], atol=1e-7)
    error = means[..., :2] - case.truth
    nees = np.einsum("fpa,fpab,fpb->fp", error, np.linalg.inv(covariances), error)
    late = error[BURN_IN:].reshape(-1, 2), covariances[BURN_IN:].reshape(-1, 2, 2)
    nll = [-stats.multivariate_normal(cov=c).logpdf(e) for e, c in zip(*late, strict=True)]
    expected = {
        "estimate_mse": 2 * np.mean(late[0] ** 2),
        "velocity_mse": 2 * np.mean((means[..., 2:] - case.velocity)[BURN_IN:] ** 2),
        "bias_x": late[0][:, 0].mean(),
        "bias_y": late[0][:, 1].mean(),
        "nees": nees[BURN_IN:].mean(),
        "nis": np.nanmean(nis[BURN_IN:]),
        "nll": np.mean(nll),
        "estimate_count_by_frame": np.isfinite(nees).sum(1),
        "estimate_sse_by_frame": np.nansum(error**2, (1, 2)),
        "estimate_sse2_by_frame": np.nansum(error**2, (1, 2)) ** 2,
        "nees_sum_by_frame": np.nansum(nees, 1),
        "nis_sum_by_frame": np.nansum(nis, 1),
        "nis_count_by_frame": np.isfinite(nis).sum(1),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, 1e-5, 1e-9, err_msg=name)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("estimator", ["ekf", "ekf-tracked", "ekf-joint", "kalman"])
def test_estimates_and_scores_equal_the_dense_reference(estimator, smooth):
    assert_equals_reference(Case(estimator=estimator, smooth=smooth, sigma_q=0.03, sigma_r=0.08))


@pytest.mark.parametrize("estimator", ["ekf", "ekf-joint"])
def test_a_short_cut_off_and_langevin_noise_equal_the_dense_reference(estimator):
    plasma = Plasma(dynamics="langevin", particles=5)
    assert_equals_reference(Case(plasma, estimator=estimator, neighbour_cutoff=1.3, smooth=True))


def test_the_joint_smoother_without_process_noise_is_the_limit_of_one_with_little():
    settings = {"estimator": "ekf-joint", "smooth": True, "frame_rate_hz": 30}
    found = outputs(16, sweep={"sigma_q": [0.0, 1e-6]}, **settings)
    assert not found["failed"].any()
    none, little = found["estimate_mse"]
    assert np.median(abs(none / little - 1)) < 1e-4


DRAGGED = Plasma(dynamics="langevin", particles=5, damping_per_s=20.0)


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("estimator", ["ekf", "ekf-tracked", "ekf-joint", "kalman"])
def test_verlets_step_with_drag_equals_the_dense_reference(estimator, smooth):
    settings = {"estimator": estimator, "smooth": smooth, "force_scale": 0.9}
    assert_equals_reference(Case(DRAGGED, prediction="verlet", **settings))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plasma", "settings"),
    [
        (Plasma(), {}),
        (DRAGGED, {"smooth": True, "neighbour_cutoff": 1.3}),
        (Plasma(particles=38, force_cutoff=50.0), {}),
    ],
)
def test_an_imm_whose_modes_are_alike_equals_the_dense_reference(plasma, settings):
    assert_equals_reference(Case(plasma, estimator="imm", push_sigma=0.0, **settings))


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
def test_each_imm_of_a_sweep_has_the_bits_that_it_has_alone(smooth):
    last = {"sigma_q": 0.05, "push_sigma": 0.1, "push_on_chance": 0.01, "push_off_chance": 0.3}
    settings = {"estimator": "imm", "smooth": smooth, "frames": 60, "targets": 2}
    swept = outputs(18, sweep={name: [2 * v, v] for name, v in last.items()}, **settings)
    alone = outputs(range(17, 18), **last, **settings)
    assert alone["estimate"][0].tobytes() == swept["estimate"][-1, 17].tobytes()
    assert len(set(swept["estimate_mse"][:, 17])) == 16


@pytest.mark.parametrize(
    "belief",
    [
        {"charge_error": 0.03},
        {"debye_length_error": -0.2, "neighbour_cutoff": 1.3},
        {"confinement_error": 0.05, "force_scale": 0.5},
        {"centre_error_px": -0.7, "estimator": "ekf-joint"},
    ],
)
def test_a_wrong_belief_is_the_filter_of_another_plasma(belief):
    assert_equals_reference(Case(**belief))


def test_a_charge_one_percent_off_is_worse_than_no_filter_until_the_noise_is_tuned_again():
    wrong = {"targets": "all", "charge_error": 0.01}
    found = outputs(32, **wrong)
    assert found["estimate_mse"].mean() > 2 * found["measured_mse"].mean()
    tuned = outputs(32, process_noise="acceleration", sigma_q=0.03, **wrong)
    assert np.sqrt(tuned["estimate_mse"].mean()) == pytest.approx(0.067, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["ekf", "ekf-tracked"])
def test_a_crystals_filters_equal_the_dense_reference(estimator):
    plasma = Plasma(particles=38, force_cutoff=50.0)
    assert_equals_reference(Case(plasma, estimator=estimator, smooth=estimator == "ekf"))


def test_ptv_is_raw_positions_and_two_frame_velocities():
    case = Case(estimator="ptv")
    held = np.array([case.last_seen(frame) for frame in range(CAMERA.frames)])
    np.testing.assert_allclose(case.found["estimate"][0] - case.centre, held, atol=1e-12)
    for particle in range(7):
        (seen,) = np.nonzero(~np.isnan(case.z[:, particle, 0]))
        expected = np.diff(case.z[seen, particle], axis=0) / np.diff(seen)[:, None]
        np.testing.assert_allclose(
            case.found["estimate_velocity"][0, seen[1:], particle], expected, 1e-9
        )
    assert np.isnan([case.found[name] for name in ("nees", "nis", "nll")]).all()


def test_histograms_count_the_scored_sub_pixel_positions_by_group():
    found, edges = outputs(range(3, 23), targets=2, frames=90), np.linspace(0, 1, 11)
    for name in "truth", "measured", "estimate":
        for group in range(8):
            x, y = (found[name][(group - 3) % 8 :: 8, 50:, :2].reshape(-1, 2).T + 0.5) % 1
            expected = np.histogram2d(y, x, [edges, edges])[0]
            # A moment can fall exactly on a bin's edge.
            assert np.abs(found[f"{name}_subpixel"][group] - expected).sum() <= 2 * (
                name == "measured"
            )


def test_dropped_forces_are_put_back_for_the_outer_particles():
    found = outputs(32, targets="all", sweep={"neighbour_cutoff": [0.0, 1.3, 9.0]})
    none, nearest, every = np.sqrt(found["estimate_mse"].mean(1))
    assert every < nearest < 1.1 * every < none < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("particles", "size"), [(7, 64), (100, 280)])
def test_a_cut_off_on_a_shell_is_no_worse_than_dropping_every_pair(particles, size):
    crystal = {"particles": particles, "width_px": size, "height_px": size, "frames": 150}
    cutoffs = {"neighbour_cutoff": [0.0, 1.0, 1.3, 3**0.5, 2.0]}
    none, *others = outputs(112 // particles, targets="all", sweep=cutoffs, **crystal)[
        "estimate_mse"
    ].mean(1)
    assert max(others) < none
    assert max(others[1:]) < 0.1**2  # Better than the measurements.


def test_a_filter_that_diverges_fails_its_member_and_stays_out_of_the_sums():
    found = outputs(3, force_scale=1e200, frames=60)
    assert found["failed"].all() and set(found["errors"]) == {"the filter diverged"}
    assert not found["estimate_sse_by_frame"].any()


@pytest.mark.parametrize("estimator", ["ekf", "ekf-joint"])
def test_a_filter_that_diverges_leaves_the_other_members_as_they_are(estimator):
    streams = Streams(1, np.arange(3), "simulate")
    motion = simulate(Plasma(), CAMERA, streams)
    truths = [motion[name] for name in ("truth", "truth_velocity", "trap_centre")]
    settings = Plasma(), CAMERA, [Filter(estimator=estimator)], Score(burn_in_frames=BURN_IN)
    wild = motion["truth"].copy()
    wild[0, 10:] = 1e30
    (sound,), (found,) = (
        estimate(*truths, measured, None, *settings, streams, [])
        for measured in (motion["truth"], wild)
    )
    assert found["failed"] == {0: "the filter diverged"}
    for name in "estimate_mse", "velocity_mse", "nees":
        np.testing.assert_array_equal(found[name][1:], sound[name][1:])
