"""Noticing a comparison that has turned the members which a point lacks into values."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from mcstudy.results.statistics import Array

LOST_GAPS = (
    '"{}" varies among its first members, and not among its last, so its estimate is wrong if it '
    "compares with a point that has fewer. Select the members that all its points have."
)
_BY_CHANCE = 1e-5


def ends_in_one_value(slabs: Iterable[Array]) -> bool:
    """Tell whether members that are zero, or those that are not, end too early for chance.

    If members are alike, all k of a kind lie among the first m of n with a chance under (m / n)^k.
    """
    members: Any = 0
    of_kind: Any = 0
    last: Any = 0
    for slab in slabs:
        has_value = ~np.isnan(slab)
        kinds = np.stack([slab == 0, has_value & (slab != 0)])
        ranks = np.expand_dims(members, -1) + has_value.cumsum(axis=-1)
        last = np.maximum(last, (kinds * ranks).max(axis=-1))
        members, of_kind = ranks[..., -1], of_kind + kinds.sum(axis=-1)
    log_chance = of_kind * np.log(np.maximum(last, 1) / np.maximum(members, 1))
    return bool(log_chance.min() < math.log(_BY_CHANCE / log_chance.size))
