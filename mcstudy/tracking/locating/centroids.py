"""The ways to find the spots of an image, and their parameters."""

from typing import Any, Self

from mcstudy.model.model import Section, parameter
from mcstudy.physics.parameters import Auto
from mcstudy.tracking.method import Method, MethodSection

LEVELS = ("threshold", "smooth_sigma_px", "background_sigma_px", "filtered_threshold")
"""The parameters that depend on a camera's counts and its spots' width."""


class Locating(MethodSection):
    """How spots are found in a frame."""

    kind = "centroid"
    __added__ = ("invert", "repair", "split")
    centroid: str = parameter(
        "moment",
        'How a spot\'s position is taken; in a study, "auto" also chooses the thresholds and the '
        "blurs from each member's frames",
    )
    min_area_px: int = parameter(1, "Fewest pixels in a spot", units="px", ge=1, le=10**9)
    invert: bool | Auto = parameter(
        "auto", 'The particles are darker than the background; "auto" is false with a threshold'
    )
    repair: bool = parameter(
        True, "Remove hot and dead pixels; in a study, only where frames are calibrated or split"
    )

    @property
    def is_plain(self) -> bool:
        """It leaves nothing to choose from the frames, and neither splits nor inverts."""
        values = {name: getattr(self, name) for name in self.method.parameters}
        is_open = "auto" in (values.get(name) for name in LEVELS) or self.method is AUTO
        may_invert = self.invert is True or self.invert == self.threshold == "auto"
        return not (is_open or may_invert) and values.get("split", 0) in (0, "auto")

    def left_open(self) -> Self:
        """Return it with all `LEVELS` to be chosen from the frames."""
        return self.changed(**dict.fromkeys(LEVELS, "auto"))


class Centroid(Method):
    """Finds the spots of one image. A `Locator` runs it, with the settings that it has chosen.

    Attributes:
        band_passed: It works on the band-passed image, and not on the counts.
        seconds: Its rough CPU time for one frame, beyond what filming and labelling take.
    """

    band_passed = False
    seconds = 0.0

    def __init__(self, name: str) -> None:
        self.name = name


class Thresholding(Section):
    threshold: float | Auto = parameter(
        40.0, "A blob's pixels lie strictly above this", units="counts"
    )


class BlobCentroid(Centroid):
    """The weighted centre of each blob of pixels above a threshold."""

    sections = (Thresholding,)


class BandPassing(Section):
    smooth_sigma_px: float | Auto = parameter(
        1.5, 'Narrow blur of "moment-filtered" and "quadratic"', units="px", ge=0, le=100
    )
    background_sigma_px: float | Auto = parameter(
        5.0, "Their wide blur, which is subtracted", units="px", gt=0, le=500
    )
    filtered_threshold: float | Auto = parameter(
        20.0, "Their threshold, on the band-passed image", units="counts", gt=0
    )
    split: float | Auto = parameter(
        "auto",
        'Their spot is what lies above this share of its own peak; 0 takes whole blobs, as "auto" '
        "does if centroid and filtered_threshold are both given",
        ge=0,
        le=0.95,
    )


class BandPassCentroid(Centroid):
    """The centre or the fitted peak of each spot of a difference of Gaussian blurs."""

    sections = (BandPassing,)
    band_passed = True

    def check(self, settings: Any, particles: int) -> None:
        narrow, wide = settings.smooth_sigma_px, settings.background_sigma_px
        if "auto" not in (narrow, wide) and wide <= narrow:
            raise ValueError(
                f"background_sigma_px = {wide:g} must exceed smooth_sigma_px = {narrow:g}, or the "
                "band-pass passes nothing."
            )


THRESHOLD, MOMENT, MOMENT_BASELINE = map(BlobCentroid, ("threshold", "moment", "moment-baseline"))
MOMENT_FILTERED, QUADRATIC = map(BandPassCentroid, ("moment-filtered", "quadratic"))
AUTO = Centroid("auto")  # `calibrate` chooses one of the others.
CENTROIDS = (THRESHOLD, MOMENT, MOMENT_BASELINE, MOMENT_FILTERED, QUADRATIC, AUTO)
