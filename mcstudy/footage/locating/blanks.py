"""Blank areas: where a program has painted over the image, as outside a window.

The step at the rim of one would pass for a row of particles, and its lack of noise would lower the
threshold. What gives it away is one exact value that ends abruptly. A background that is clipped to
black, and the top of a saturated spot, fade into their surroundings instead.
"""

import numpy as np
from scipy import ndimage

_PROBED_LINES = 24
_RUN_PX = 12
_LEAST_AREA_PX, _LEAST_INNER_AREA_PX = 32, 256  # At the image's edge, and away from it.
_WIDE_PX = 12  # A picture reaches at least this far from all blanks. A particle does not.
_ABRUPT = 0.75  # The step at the rim, as a share of the difference some pixels further in.
_AROUND = np.ones((3, 3), bool)


def blank_value(frame: np.ndarray) -> float | None:
    """Return the value of a frame's blank areas, which may be NaN, or None if it has none."""
    for value in _suspects(frame):
        if find_blanks(frame, value).any():
            return value
    return None


def equal_to(pixels: np.ndarray, value: float) -> np.ndarray:
    return ~np.isfinite(pixels) if np.isnan(value) else pixels == value


def _suspects(frame: np.ndarray) -> list[float]:
    """Look along a few lines for values that come in long runs, since most footage has none."""
    rows, columns = (np.linspace(0, size - 1, _PROBED_LINES).astype(int) for size in frame.shape)
    line = np.concatenate([frame[rows.clip(1, len(frame) - 2)], frame[:, columns].T], axis=None)
    finite = np.isfinite(line)
    line = line if finite.all() else np.where(finite, line, np.inf)
    starts = np.flatnonzero(np.concatenate([[True], line[1:] != line[:-1], [True]]))
    lengths = np.diff(starts)
    long = lengths >= _RUN_PX
    if not long.any():
        return []
    values, kinds = np.unique(line[starts[:-1][long]], return_inverse=True)
    totals, suspects = np.bincount(kinds, lengths[long]), []
    for kind in np.argsort(-totals)[:2]:
        begins, runs = starts[:-1][long][kinds == kind], lengths[long][kinds == kind]
        between = np.append(begins, len(line)) - np.append(0, begins + runs)
        # Spots on black leave only short stretches, and a quiet background has its value all over.
        has_picture = 2 * between[between >= 2 * _WIDE_PX].sum() > between.sum()
        if (
            has_picture
            and np.count_nonzero(line == values[kind]) - totals[kind] < 0.3 * between.sum()
        ):
            suspects.append(float(values[kind]) if np.isfinite(values[kind]) else np.nan)
    return suspects


def find_blanks(frame: np.ndarray, value: float) -> np.ndarray:
    """Return which pixels lie in blank areas of some value."""
    equal = equal_to(frame, value)
    labels, count = ndimage.label(equal)
    areas = np.bincount(labels[1:-1].ravel(), minlength=count + 1)  # Outer rows may bear a stamp.
    edges = np.concatenate([labels[[0, -1]], labels[:, [0, -1]]], axis=None)
    contact = np.bincount(edges, minlength=count + 1)
    large = areas >= np.where((contact > 0) | np.isnan(value), _LEAST_AREA_PX, _LEAST_INNER_AREA_PX)
    large[0] = False
    flat = large[labels]
    if np.isnan(value) or not flat.any() or flat.all():
        return flat & ~flat.all()

    distance, nearest = ndimage.distance_transform_edt(~flat, return_indices=True)
    picture = frame[distance > 3]
    if distance.max() < _WIDE_PX or picture.min() == picture.max():
        return np.zeros_like(flat)
    near = np.nonzero((distance > 0) & (distance <= 7))
    owners, depths = labels[nearest[0][near], nearest[1][near]], distance[near]
    steps = np.abs(frame[near] - np.float64(value))
    boxes = ndimage.find_objects(labels)
    for label in np.flatnonzero(large):
        own = (owners == label) & np.isfinite(steps)
        # A window along the image's edge may have been drawn with a soft rim.
        first = 1.5 if contact[label] >= 2 * _LEAST_AREA_PX else 0
        rim, deep = steps[own & (first < depths) & (depths <= first + 1)], steps[own & (depths > 4)]
        is_particle = not contact[label] and _is_round(labels[boxes[label - 1]] == label)
        large[label] = not is_particle and _is_abrupt(rim, deep)
    return large[labels]


def with_rim(blanks: np.ndarray) -> np.ndarray:
    """Add the pixels that a soft rim may have dimmed."""
    return ndimage.binary_dilation(blanks, _AROUND)


def _is_abrupt(rim: np.ndarray, deep: np.ndarray) -> bool:
    if not len(rim) or not len(deep) or np.mean(deep == 0) > 0.3:
        return False
    most = 1.5 * np.median(deep)  # Particles count for little.
    return bool(np.minimum(rim, most).mean() > _ABRUPT * np.minimum(deep, most).mean())


def _is_round(box: np.ndarray) -> bool:
    return min(box.shape) > 0.7 * max(box.shape) and 0.68 < box.mean() < 0.88
