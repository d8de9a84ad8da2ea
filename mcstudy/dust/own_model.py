"""The dust model with a user's own methods, sections, stages and metrics."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcstudy.common.errors import InputError
from mcstudy.dust.model import estimate, model, observe
from mcstudy.model.code.loading import OWN_DUST
from mcstudy.model.metrics import Metric
from mcstudy.model.model import Model, Section, Stage
from mcstudy.model.wiring import Wiring
from mcstudy.tracking.own import OwnCentroid, OwnEstimator, OwnLinker, OwnMethod

Functions = Mapping[str, Callable[..., Any]]


def dust_model(
    *,
    sections: Mapping[str, type[Section]] | None = None,
    centroids: Functions | None = None,
    linkers: Functions | None = None,
    estimators: Functions | None = None,
    stages: Sequence[Stage] = (),
    metrics: Mapping[str, Metric] | None = None,
    dims: Mapping[str, Any] | None = None,
    sources: Sequence[Path] = (),
) -> Model:
    """Return the dust model with your own methods beside mcstudy's, for studies and for footage.

    A method is a function in pixels and frames. Like a stage, it may also ask for parameters,
    sections and ``rng`` by the names of its arguments. It never gets the truth.

    Args:
        sections: Further tables of the study file, for your methods' parameters.
        centroids: Further values of ``centroid``. Each asks for ``image`` (row, column), and
            returns an array (spot, axis) of x and y.
        linkers: Further values of ``linker``. Each asks for ``detections``, which has such an array
            for each frame, and returns for each frame the track number of each spot.
        estimators: Further values of ``estimator``. Each asks for ``measured`` (frame, particle,
            axis), with NaN for a miss, and perhaps for ``forces``, a function from positions
            (particle, axis) to accelerations. It returns a dict with ``position`` and ``velocity``
            in the shape of ``measured``. It may add ``position_covariance`` and
            ``velocity_covariance`` (frame, particle, axis, axis), and ``nis`` (frame, particle).
        stages: They follow the model's own, and may read their outputs.
        metrics, dims, sources: Further ones, as for `Model`.
    """
    extended = replace(
        model,
        name=OWN_DUST,
        sections=_joined("sections", model.sections, sections),
        metrics=_joined("metrics", model.metrics, metrics),
        dims=_joined("dims", model.dims, dims),
        stages=[*model.stages, *stages],
        sources=sources,
    )
    known, offering = [*extended.sections, *Wiring(extended).parameters], dict(extended.sections)
    own: dict[str, list[OwnMethod]] = {}
    for kind, functions in (
        (OwnCentroid, centroids),
        (OwnLinker, linkers),
        (OwnEstimator, estimators),
    ):
        section: Any = offering[kind.section]
        named = _joined(f"{section.kind}s", section.methods, functions).items()
        own[kind.section] = [
            kind(k, f, section, known) for k, f in named if k not in section.methods
        ]
        if own[kind.section]:
            offering[kind.section] = section.offering(f"Own{section.__name__}", own[kind.section])
    methods = {observe.name: own["locate"] + own["link"], estimate.name: own["filter"]}
    stages = [_running(each, methods.get(each.name, [])) for each in extended.stages]
    return replace(extended, sections=offering, stages=stages)


def _joined(what: str, ours: Mapping[str, Any], theirs: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(theirs, Mapping | None):
        raise InputError(f'dust_model() takes {what} as a dict, such as {what}={{"NAME": ...}}.')
    for name in ours.keys() & (theirs or {}).keys():
        raise InputError(f'The dust model has "{name}" among its {what}. Give yours another name.')
    return {**ours, **(theirs or {})}


def _running(stage: Stage, methods: Collection[OwnMethod]) -> Stage:
    """Make a stage depend on all that its methods ask for. Their swept values share its work."""
    if not methods:
        return stage
    function = _OwnStage(stage, methods)
    return replace(stage, function=function, together=(*stage.together, *function.further))


class _OwnStage:
    """A stage's function that hands each variant's methods their values.

    It holds the users' functions, so a store's record of the code covers them.
    """

    def __init__(self, stage: Stage, methods: Collection[OwnMethod]) -> None:
        self.__name__, self.built_in, self.together = stage.name, stage.function, stage.together
        self.functions = {method.label: method.function for method in methods}
        self.named = [k for k in inspect.signature(self.built_in).parameters if k != "_values"]
        self.asks = list(dict.fromkeys(name for method in methods for name in method.asks))
        self.further = [name for name in self.asks if name not in self.named]

    @property
    def __signature__(self) -> inspect.Signature:
        names, kind = (*self.named, *self.further), inspect.Parameter.KEYWORD_ONLY
        return inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __call__(self, **arguments: Any) -> Any:
        listed = (*self.together, *self.further)
        values = [
            {k: arguments[k][variant] if k in listed else arguments[k] for k in self.asks}
            for variant in range(len(arguments[listed[0]]))
        ]
        return self.built_in(**{name: arguments[name] for name in self.named}, _values=values)
