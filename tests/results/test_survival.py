"""The comparison of methods, against the formulas of Morris, White and Crowther (2019)."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import mcstudy

STUDY = Path(__file__).parents[2] / "experiments/survival/study.toml"


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_performance_measures_and_their_errors_are_those_of_the_formulas(run):
    data = run(mcstudy.Study.from_file(STUDY))
    found, n = mcstudy.summarize(data), data.sizes["member"]
    spread, covered = data.estimate.std("member", ddof=1), data.covered.mean("member")
    np.testing.assert_allclose(found.bias, data.estimate.mean("member") + 0.5)
    np.testing.assert_allclose(found.bias_mcse, spread / n**0.5)
    np.testing.assert_allclose(found.empirical_se, spread)
    np.testing.assert_allclose(found.empirical_se_mcse, spread / (2 * (n - 1)) ** 0.5, rtol=0.15)
    np.testing.assert_allclose(found.coverage_mcse, (covered * (1 - covered) / n) ** 0.5)
    rising = data.sel(hazard="rising")
    change = mcstudy.difference(rising, {"fit": "cox"}, {"fit": "exponential"}, relative=True)
    gain = (spread.sel(fit="cox") / spread.sel(fit="exponential")).sel(hazard="rising") ** 2
    rho = np.corrcoef(rising.estimate.sel(fit=["cox", "exponential"]))[0, 1]
    assert float(1 + change.empirical_se) ** 2 == pytest.approx(float(gain))
    assert float(2 * (1 + change.empirical_se) * change.empirical_se_mcse) == pytest.approx(
        float(2 * gain * ((1 - rho**2) / (n - 1)) ** 0.5), rel=0.15
    )
    is_biased = abs(found.bias) > 4 * found.bias_mcse
    assert is_biased.sum() == is_biased.sel(fit="exponential", hazard="rising") == 1


def test_each_fit_is_the_greatest_of_its_likelihood_with_its_curvature():
    study = mcstudy.Study.from_file(STUDY)
    enrol, analyse = study.model.stages
    trial = study.model.sections["trial"](patients=80, shape=1.5)
    time, event, treated = (1.0 * each for each in enrol(trial, np.random.default_rng(0)).values())

    def weibull(effect, level, shape=1):
        linear = level + effect * treated
        hazards = np.log(shape) + linear + (shape - 1) * np.log(time)
        return event @ hazards - np.exp(linear) @ time**shape

    def cox(effect):
        return event @ (
            effect * treated - np.log((time >= time[:, None]) @ np.exp(effect * treated))
        )

    fits = {"exponential": (weibull, [0, -2]), "weibull": (weibull, [0, -2, 1]), "cox": (cox, [0])}
    for fit, (likelihood, start) in fits.items():
        found = analyse(time, event, treated, fit, -0.5)
        best = optimize.minimize(
            lambda x, f=likelihood: -f(*x), start, method="Nelder-Mead", tol=1e-9
        ).x
        steps = 1e-4 * np.eye(len(best))
        curvature = [
            [
                sum(i * j * likelihood(*(best + i * a + j * b)) for i in (1, -1) for j in (1, -1))
                for a in steps
            ]
            for b in steps
        ]
        variance = np.linalg.inv(np.array(curvature) / -4e-8)[0, 0]
        assert [found["estimate"], found["reported_se"]] == pytest.approx(
            [best[0], variance**0.5], 1e-4
        )
