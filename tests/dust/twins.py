"""Slow, obvious versions of the dust model's kernels, and a way to run the real thing in memory."""

import numpy as np
from scipy import ndimage, special

import mcstudy
from mcstudy.engine.evaluate import evaluate
from mcstudy.engine.plan import Plan
from mcstudy.study.study import resolved


def outputs(members=1, *, seed=7, sweep=None, **parameters):
    """Run the model, and return every output: by point first, if there is a sweep."""
    study = mcstudy.Study(seed=seed, parameters=parameters, sweep=sweep)
    names = list(resolved(study).wiring.outputs)
    members = range(members) if isinstance(members, int) else members
    results = evaluate(Plan(resolved(study).grid, names), seed, members)
    found = {name: results.at(name) for name in names} | {"failed": results.failed}
    found = found if sweep else {name: value[0] for name, value in found.items()}
    return found | {"errors": [failure.error for failure in results.failures]}


def acceleration(law, points, sources, tied=None):
    """Of each point, from the trap at the origin and from the sources but its own."""
    result = -law.trap * points
    for i, point in enumerate(points):
        others = np.arange(len(sources)) != i
        offset = (point - sources)[others if tied is None else others & tied[i]]
        r = np.hypot(*offset.T)
        offset, r = offset[r <= law.cutoff], r[r <= law.cutoff]
        s = r / law.debye_length
        result[i] += (law.strength * np.exp(-s) * (1 / s**2 + 1 / s + law.tail) / r) @ offset
    return result


def light(points, shape, sigma, flux):
    """Gaussian spots, integrated over each pixel."""
    image = np.zeros(shape)
    for x, y in points:
        down, across = (
            np.diff(special.ndtr((np.arange(size + 1) - 0.5 - centre) / sigma))
            for size, centre in zip(shape, (y, x), strict=True)
        )
        image += flux * np.outer(down, across)
    return image


def centroids(frame, method, threshold, min_area=1):
    labels, count = ndimage.label(frame > threshold, np.ones((3, 3)))
    blobs = 1 + np.flatnonzero(np.bincount(labels.ravel(), minlength=count + 1)[1:] >= min_area)
    frame = frame.astype(float)
    weights = {"threshold": 0 * frame + 1, "moment": frame, "moment-baseline": frame - threshold}
    return np.reshape(ndimage.center_of_mass(weights[method], labels, blobs), (-1, 2))[:, ::-1]
