"""Blank areas: where a program has painted over the image, as outside a window.

The step at the rim of one would pass for a row of particles, and its lack of noise would lower the
threshold. What gives it away is one exact value that ends abruptly, at a cliff or at noise. A
background that is clipped or compressed flat, and the top of a saturated spot, fade out instead.
"""

import numpy as np
from scipy import ndimage

_PROBED_LINES = 24
_RUN_PX = 12
_LEAST_AREA_PX, _LEAST_INNER_AREA_PX = 32, 256  # At the image's edge, and away from it.
_LARGEST_PARTICLE_PX = 1500  # The area of a flat top.
_WIDE_PX = 12  # A picture reaches at least this far from all blanks. A particle does not.
_ABRUPT = 0.75  # The step at the rim, as a share of the difference some pixels further in.
_CLIFF_LEVELS = 3  # The least height of a cliff, in grey levels.
_REPEATS = 0.2  # In noise, a smaller share of pixels than this equal the one before.


def blank_value(frame: np.ndarray) -> float | None:
    """Return the value of a frame's blank areas, which may be NaN, or None if it has none."""
    return next((value for value in _suspects(frame) if find_blanks(frame, value).any()), None)


def equal_to(pixels: np.ndarray, value: float) -> np.ndarray:
    return ~np.isfinite(pixels) if np.isnan(value) else pixels == value


def with_rim(blanks: np.ndarray) -> np.ndarray:
    """Add the pixels that a soft rim may have dimmed."""
    return ndimage.binary_dilation(blanks, np.ones((3, 3), bool))


def _suspects(frame: np.ndarray) -> list[float]:
    """Look along a few lines for long runs of one value, since most footage has none."""
    rows, columns = (np.linspace(0, size - 1, _PROBED_LINES).astype(int) for size in frame.shape)
    line = np.concatenate([frame[rows.clip(1, len(frame) - 2)], frame[:, columns].T], axis=None)
    if not np.isfinite(line).all():
        return [np.nan]
    starts = np.flatnonzero(np.concatenate([[True], line[1:] != line[:-1], [True]]))
    long = np.flatnonzero(np.diff(starts) >= _RUN_PX)
    if not len(long):
        return []
    values, kinds = np.unique(line[starts[long]], return_inverse=True)
    commonest = np.argsort(-np.bincount(kinds, np.diff(starts)[long]))[:2]
    return [
        float(values[kind])
        for kind in commonest
        if _end_abruptly(line, starts[long[kinds == kind]], starts[long[kinds == kind] + 1])
    ]


def _end_abruptly(line: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> bool:
    between = np.append(begins, len(line)) - np.append(0, ends)
    if 2 * between[between >= 2 * _WIDE_PX].sum() <= between.sum():  # Spots on black.
        return False
    near = np.arange(2, 8)
    beside = line.take(np.r_[ends[:, None] + near, begins[:, None] - 1 - near], mode="clip")
    cliffs = np.abs(beside - np.float64(line[begins[0]])).min(axis=1) >= _cliff(line)
    changes = np.count_nonzero(line[1:] != line[:-1]) - len(begins)
    return bool(cliffs.mean() > 0.4 or changes > (1 - _REPEATS) * between.sum())


def _cliff(pixels: np.ndarray) -> float:
    """Floats have no grey levels, so we give them 255."""
    span = float(pixels.max()) - float(pixels.min())
    return _CLIFF_LEVELS * (min(span / 255, 1) if pixels.dtype.kind == "f" else 1)


def find_blanks(frame: np.ndarray, value: float) -> np.ndarray:
    """Return which pixels lie in blank areas of some value."""
    labels, count = ndimage.label(equal_to(frame, value))
    areas = np.bincount(labels[1:-1].ravel(), minlength=count + 1)  # Outer rows may bear a stamp.
    edges = np.concatenate([labels[[0, -1]], labels[:, [0, -1]]], axis=None)
    contact = np.bincount(edges, minlength=count + 1)
    areas[0] = 0
    large = areas >= np.where((contact > 0) | np.isnan(value), _LEAST_AREA_PX, _LEAST_INNER_AREA_PX)
    flat = large[labels]
    if np.isnan(value) or not flat.any() or flat.all():
        return flat & ~flat.all()

    distance, nearest = ndimage.distance_transform_edt(~flat, return_indices=True)
    picture = frame[(distance > 3) & np.isfinite(frame)]
    if distance.max() < _WIDE_PX or not len(picture) or picture.min() == picture.max():
        return np.zeros_like(flat)
    cliff, is_noisy = _cliff(picture), np.mean(picture[1:] == picture[:-1]) < _REPEATS
    near = np.nonzero((distance > 0) & (distance <= 7) & np.isfinite(frame))
    owners, depths = labels[nearest[0][near], nearest[1][near]], distance[near]
    steps, boxes = frame[near] - np.float64(value), ndimage.find_objects(labels)
    for label in np.flatnonzero(large):
        own = owners == label
        is_round = not contact[label] and _is_round(labels[boxes[label - 1]] == label)
        is_small = areas[label] <= _LARGEST_PARTICLE_PX
        # What cannot be a particle may have been drawn with a soft rim.
        soft = contact[label] >= 2 * _LEAST_AREA_PX or not is_small
        large[label] = not (is_round and is_small) and _is_abrupt(
            steps[own], depths[own], soft, cliff, is_noisy
        )
    # If the largest flat area is background, so are the others of its value.
    return large[labels] & large[areas.argmax()]


def _is_abrupt(
    steps: np.ndarray, depths: np.ndarray, soft: bool, cliff: float, is_noisy: bool
) -> bool:
    """Judge a rim by how the pixels at each distance from it differ from the flat value."""
    rim, behind, deep = (
        np.abs(steps[(nearest < depths) & (depths <= farthest)])
        for nearest, farthest in ((0, 1), (1.5, 2.5), (4, 7))
    )
    if not (len(rim) and len(behind) and len(deep)):
        return False
    # Particles may lie either way from the background, so its step is the least or the usual one.
    least, usual = heights = np.quantile(deep, [0.1, 0.5])
    if least >= cliff:
        is_calm = least > 0.6 * usual  # Else a soft rim may be the outside of a crowd of spots.
        shore = behind if soft and is_calm else rim
        return bool((np.quantile(shore, [0.1, 0.5]) > _ABRUPT * heights).all())
    # Noise that is clipped leaves a ragged shore, far longer than a line further in.
    is_ragged = len(rim) > 0.6 * len(deep) or np.mean(deep == 0) > 0.3
    is_level = usual < 3 * np.median(np.abs(np.diff(steps, append=steps[0])))
    most = 1.5 * usual  # Particles count for little.
    is_sudden = np.minimum(rim, most).mean() > _ABRUPT * np.minimum(deep, most).mean()
    return bool(is_noisy and is_level and is_sudden and not is_ragged)


def _is_round(box: np.ndarray) -> bool:
    return min(box.shape) > 0.7 * max(box.shape) and 0.68 < box.mean() < 0.88
