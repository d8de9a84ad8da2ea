"""The estimator of a quantile. Its error assumes nothing of the distribution's shape."""

from functools import cached_property

import numpy as np

from mcstudy.model.metrics import Quantile
from mcstudy.results.estimators.moments import Array, Estimate, Moments, divide
from mcstudy.results.estimators.ranks import order_statistics
from mcstudy.results.estimators.smooth import MetricFit

FEWEST_BEYOND = 10
_SCORES = np.linspace(-2, 2, 9)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_FAR_SCORE = 3.5
_FAR_SHARE = 0.1  # The spread of a step that is taken one time in a hundred.


class QuantileFit(MetricFit):
    """In a resample, the quantile's rank has a beta distribution (Maritz and Jarrett).

    The error is the spread of the members at nine such ranks, scaled up for the tails that those
    leave out, where one wild member would rule it.
    """

    metric: Quantile

    def _fit(self) -> None:
        q = self.metric.q
        count, found = order_statistics(self.slabs, self._ranks)
        (lower, upper, lowest, highest), near = np.moveaxis(found[..., :4], -1, 0), found[..., 4:]
        value = lower + (upper - lower) * ((count - 1) * q % 1)
        self._near, self._near_ranks = near, self._ranks(count)[..., 4:]
        rank_error = np.sqrt(count * q * (1 - q))
        mcse = rank_error * np.sqrt(divide(_variance(near), _variance(self._near_ranks)))
        # Among tied values, the quantile may still step to the next one.
        mcse = np.where(mcse == 0, _FAR_SHARE * (highest - lowest), mcse)
        self.estimate = Estimate(value, mcse, count, (count > 0) & (count < members_needed(q)))
        self.centre = np.zeros_like(value)

    def _ranks(self, count: Array) -> Array:
        """Return the two ranks around the quantile, the two far ones, and the near ones."""
        from scipy.special import betaincinv, ndtr

        distinct, which = np.unique(np.maximum(count, 1), return_inverse=True)
        n = distinct[:, None]
        place = (n - 1) * self.metric.q
        chances = ndtr([-_FAR_SCORE, _FAR_SCORE, *_SCORES])
        ranks = np.hstack([place, place + 1, n * betaincinv(place + 1, n - place, chances)])
        return np.minimum(ranks.astype(int), n - 1)[which.reshape(count.shape)]

    def _sides(self, slab: Array) -> Array:
        return np.sign(slab - self.estimate.value[..., None])

    @cached_property
    def _balance(self) -> Estimate:
        return Moments(map(self._sides, self.slabs())).mean()

    def influence(self, slab: Array) -> Array:
        scale = divide(self.estimate.mcse, self._balance.mcse, 0)
        return (self._sides(slab) - self._balance.value[..., None]) * scale[..., None]

    def paired_error(self, slopes: Array) -> Array:
        """A quantile is the mean of the members near it, which errs smoothly, and a rough rest.

        The rest can be all that differs between two points, and shows from one rank to the next.
        """
        near, ranks = self._near, self._near_ranks
        gain = slopes * divide(self.estimate.units, ranks[..., -1] - ranks[..., 0])
        clipped = (
            slab.clip(near[..., :1], near[..., -1:]) - near[..., :1] for slab in self.slabs()
        )
        smooth = Moments((gain[..., None] * each).sum(axis=0) for each in clipped).mean().mcse
        gaps, ranks = _centred((slopes[..., None] * _centred(near)).sum(axis=0)), _centred(ranks[0])
        trend = divide((gaps * ranks) @ _WEIGHTS, _variance(ranks))
        mcse = np.sqrt(smooth**2 + _variance(gaps - trend[..., None] * ranks))
        is_tied = (near[..., 0] == near[..., -1]).all(axis=0) & np.isfinite(mcse)
        return np.where(is_tied, super().paired_error(slopes), mcse) if is_tied.any() else mcse


def members_needed(q: float) -> int:
    """Return how many members leave enough of them on either side of a quantile."""
    return int(np.ceil(FEWEST_BEYOND / min(q, 1 - q) * (1 - 1e-7)))


def _centred(values: Array) -> Array:
    values = values - values[..., :1]  # So that equal values give exactly zero.
    return values - (values @ _WEIGHTS)[..., None]


def _variance(values: Array) -> Array:
    return _centred(values) ** 2 @ _WEIGHTS
