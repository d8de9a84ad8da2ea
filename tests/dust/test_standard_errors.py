import numpy as np
import pytest
from scipy import stats

import mcstudy
from mcstudy.results.statistics import estimate
from tests.dust.twins import outputs

SEEDS, MEMBERS = 60, 48
METRICS = ["measured_rms", "estimate_rms", "velocity_rms", "bias_x", "nees", "nis", "nll"]


@pytest.fixture(scope="module")
def ensembles():
    return [outputs(MEMBERS, seed=seed, frames=40, burn_in_frames=10) for seed in range(SEEDS)]


@pytest.mark.parametrize("name", METRICS)
def test_a_standard_error_is_the_spread_over_independent_seeds(ensembles, name):
    metric = mcstudy.Study().model.metrics[name]
    found = estimate(metric, lambda: [np.array([each[metric.output] for each in ensembles])])
    ratio = found.value.var(ddof=1) / np.mean(found.mcse**2)
    low, high = stats.chi2.interval(0.999, SEEDS - 1)
    assert low < ratio * (SEEDS - 1) < high
