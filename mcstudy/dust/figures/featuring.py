"""The few points of a dust sweep that its figures show, and recomputing what no store holds."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.engine.evaluate import evaluate
from mcstudy.engine.plan import Plan
from mcstudy.model.code.loading import OWN_DUST, load_model
from mcstudy.model.code.versions import PACKAGE
from mcstudy.model.parameters import show
from mcstudy.report.canvas import NotDrawn, is_numeric, point_text
from mcstudy.report.sweep import Point, Results, Sweep, at
from mcstudy.results.tables import label
from mcstudy.store.chunking import batch_size
from mcstudy.store.manifest import Manifest
from mcstudy.study.points import Points
from mcstudy.study.study import Study, resolved

NOISES = ("sigma_q", "sigma_r")
MOST_SECONDS = 10.0
"""The declared CPU time that one figure may spend on recomputing."""

_MOST_POINTS = 5
_MOST_BYTES = 5e8
_SEARCHED_MEMBERS = 4096


class TooLarge(NotDrawn):
    """Recomputing would take too long."""


def is_dust(manifest: Manifest) -> bool:
    """Tell the dust model by its name and its metrics."""
    return manifest.model in ("dust", OWN_DUST) and "estimate_locking" in manifest.metrics


def dust_sweep(results: Results) -> Sweep:
    sweep = Sweep.of(results)
    if not is_dust(sweep.manifest):
        raise InputError(f'This figure needs the model "dust", not "{sweep.manifest.model}".')
    return sweep


def featured(sweep: Sweep) -> list[Point]:
    """Return up to five points, each with its filter's noises at their best.

    They are all the combinations of the other parameters if those are few enough. Otherwise one
    parameter varies, and the rest stand at the best point of the sweep.
    """
    others = [dim for dim in sweep.dims if dim not in NOISES]
    values = {dim: sweep.summary[dim].values.tolist() for dim in others}
    if np.prod([len(each) for each in values.values()]) > _MOST_POINTS:
        varied = min(others, key=lambda dim: (dim != "centroid", is_numeric(sweep.summary[dim])))
        places = np.unique(np.linspace(0, len(values[varied]) - 1, _MOST_POINTS).round())
        best = sweep.best()
        values = {dim: [best[dim]] for dim in others} | {
            varied: [values[varied][int(place)] for place in places]
        }
    combinations = (dict(zip(others, each, strict=True)) for each in product(*values.values()))
    points = [_tuned(sweep, fixed) for fixed in combinations]
    if scored := [point for point in points if at(sweep.summary["estimate_rms"], point).notnull()]:
        return scored
    raise NotDrawn("No finished member has an estimate.")


def _tuned(sweep: Sweep, fixed: Point) -> Point:
    """The RMS error depends only on the ratio of the two noises, so nll chooses if both vary."""
    both = set(NOISES) <= set(sweep.dims) and at(sweep.summary["nll"], fixed).notnull().any()
    return sweep.best(fixed, "nll" if both else None)


def names(points: Sequence[Point]) -> list[str]:
    """Name points by what tells them apart, besides their noises. A lone point needs no name."""
    dims = [d for d in points[0] if d not in NOISES and len({p[d] for p in points}) > 1]
    return [
        ", ".join(p[d] if isinstance(p[d], str) else f"{d} = {label(p[d])}" for d in dims)
        for p in points
    ]


def shared(points: Sequence[Point], but: Sequence[str] = ()) -> Point:
    """Return the swept values that all the points have in common."""
    common = (dim for dim in points[0] if len({point[dim] for point in points}) == 1)
    return {dim: points[0][dim] for dim in common if dim not in but}


def note(points: Sequence[Point], but: Sequence[str] = ()) -> str:
    """Say what the points share, and the noises that each has."""
    held = shared(points, but)
    notes = [point_text(held)]
    for dim in NOISES:
        if dim in points[0] and dim not in (*held, *but):
            notes.append(f"{dim} = {', '.join(label(point[dim]) for point in points)} in turn")
    return "; ".join(filter(None, notes))


def same_motion(sweep: Sweep, points: Sequence[Point], like: Point) -> list[Point]:
    """Return the points that have the same truth as another."""
    dims = sweep.dataset["truth_subpixel"].dims
    return [p for p in points if all(p[dim] == like[dim] for dim in p if dim in dims)]


def swept(sweep: Sweep, point: Point) -> Point:
    """Return the parameters that the sweep sets at a point, by themselves or through cases."""
    fixed = sweep.manifest.parameters
    return {name: value for name, value in sweep.parameters(point).items() if name not in fixed}


def study_at(sweep: Sweep, points: Sequence[Point]) -> Study:
    """Return the study at the first of some points of a store, if its model can compute them all.

    Without the user's own code, that is the built-in model.
    """
    code = sweep.code or load_model("dust", PACKAGE)
    known = [
        {k: v for k, v in sweep.parameters(p).items() if k in code.wiring.parameters}
        for p in points
    ]
    is_lacking = sweep.manifest.model != code.wiring.model.name
    try:
        studies = [
            Study(code, seed=sweep.manifest.study["seed"], parameters=each) for each in known
        ]
    except InputError as error:
        if is_lacking:
            raise NotDrawn("It needs the study's own methods. Give --study FILE.") from None
        raise NotDrawn(f"This version of the model does not take the study: {error}") from None
    return studies[0]


def seconds(plan: Plan, members: int) -> float:
    """Return the declared CPU time of some members, or infinity if memory forbids them."""
    if plan.working_bytes() * plan.multiple() > _MOST_BYTES:
        return np.inf
    return (plan.seconds() or 0.0) * max(members, plan.multiple())


def recompute(
    study: Study, outputs: Sequence[str], members: range, points: Points | None = None
) -> dict[str, np.ndarray]:
    """Compute outputs in this process, as (point, member, ...), at the study's or other points."""
    plan = Plan(points or resolved(study).grid, outputs)
    if seconds(plan, len(members)) > MOST_SECONDS:
        raise TooLarge("The store lacks its data, and this study is too large to recompute here.")
    results = evaluate(plan, study.seed, members, batch=batch_size(plan, len(members)))
    return {name: results.at(name) for name in outputs}


def sample_member(sweep: Sweep, points: Sequence[Point], wanted: int | None = None) -> int:
    """Return the wanted member, or else the first, that has an estimate at all the points."""
    errors = sweep.dataset["estimate_mse"]
    members = errors["member"].values
    places = slice(_SEARCHED_MEMBERS) if wanted is None else np.flatnonzero(members == wanted)
    known = [at(errors, point).isel(member=places).notnull().values for point in points]
    for member in members[places][np.all(known, axis=0)]:
        return int(member)
    who = "None of the first members is" if wanted is None else f"Member {wanted} is not"
    raise NotDrawn(f"{who} done at all the points shown.")


def member_arrays(
    sweep: Sweep, points: Sequence[Point], member: int, outputs: Sequence[str]
) -> list[dict[str, np.ndarray]]:
    """Return a member's outputs at each point: those that the store kept, or else recomputed."""
    if set(outputs) <= set(sweep.dataset.data_vars):
        kept = [at(sweep.dataset, point | {"member": member}) for point in points]
        return [{name: each[name].values for name in outputs} for each in kept]
    try:
        return replay(sweep, points, member, outputs)
    except TooLarge as reason:
        raise NotDrawn(f"{reason} Run it with keep = {show(list(outputs))}.") from None


def replay(
    sweep: Sweep, points: Sequence[Point], member: int, outputs: Sequence[str]
) -> list[dict[str, np.ndarray]]:
    """Recompute a member at some points, and check it by its stored errors."""
    study = study_at(sweep, points)
    together = Points(
        resolved(study).grid.wiring, resolved(study).grid.base, [swept(sweep, p) for p in points]
    )
    arrays = recompute(study, [*outputs, "estimate_mse"], range(member, member + 1), together)
    stored = [float(at(sweep.dataset["estimate_mse"], p | {"member": member})) for p in points]
    if not np.allclose(arrays["estimate_mse"][:, 0], stored, 1e-3, 0):
        raise NotDrawn("This version of the model does not reproduce the store's numbers.")
    return [{name: arrays[name][k, 0] for name in outputs} for k in range(len(points))]
