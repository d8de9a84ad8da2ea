"""The tracker's three sections, with mcstudy's own methods. Studies and footage share them."""

from typing import TYPE_CHECKING

from mcstudy.tracking.filtering.estimator import Filtering
from mcstudy.tracking.filtering.estimators import ESTIMATORS
from mcstudy.tracking.linking.linkers import LINKERS, Linking
from mcstudy.tracking.locating.centroids import CENTROIDS, Locating

if TYPE_CHECKING:
    Locate = Locating
    Link = Linking
    Filter = Filtering
else:
    Locate = Locating.offering("Locate", CENTROIDS)
    Link = Linking.offering("Link", LINKERS)
    Filter = Filtering.offering("Filter", ESTIMATORS)
