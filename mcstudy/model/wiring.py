"""What a model's declaration implies: who reads what. Faults in it are found here, at once."""

import inspect
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NoReturn

from mcstudy.common.errors import InputError, suggest
from mcstudy.model.metrics import Metric, Nonuniformity
from mcstudy.model.model import Chapter, Model, Output, Section, Stage
from mcstudy.model.parameters import parameters_of

STUDY_KEYS = ("model", "title", "members", "seed", "keep", "sweep", "tune")
_SUPPLIED = ("rng", "streams", "wanted")
_ENDINGS = ("", "_mcse", "_members")
_RESERVED = {
    **dict.fromkeys(("method", "tolerance", "drop", "indexers"), "xarray's sel() reserves it"),
    **dict.fromkeys(
        ("member", "members", "chunk", "status", "failed", "pending", *_SUPPLIED),
        "mcstudy uses it",
    ),
}


@dataclass(frozen=True, eq=False)
class Node:
    """A stage, with its arguments sorted by where they come from.

    Attributes:
        settings: The sections and parameters that it names.
        inputs: For each earlier output that it names, the stage that gives it.
        supplied: Which of ``rng``, ``streams``, ``scratch`` and ``wanted`` it names.
        depends: Every parameter that can change its results, through its inputs too.
    """

    stage: Stage
    settings: tuple[str, ...]
    inputs: dict[str, "Node"]
    supplied: tuple[str, ...]
    depends: frozenset[str]

    @property
    def is_random(self) -> bool:
        """It takes ``rng`` or ``streams``, or a stage that feeds it does."""
        is_own = not {"rng", "streams"}.isdisjoint(self.supplied)
        return is_own or any(node.is_random for node in {*self.inputs.values()})


class Wiring:
    """A checked model, as a graph of stages."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._check_parts()
        self.dims = {k: v for each in model.stages for k, v in each.dims.items()} | {**model.dims}
        self.parameters = parameters_of(model.sections)
        self._check_names()
        self._check_figures()
        self.nodes: list[Node] = []
        self.producers: dict[str, Node] = {}
        self.outputs: dict[str, Output] = {}
        self._settings: dict[Callable[..., Any], tuple[str, ...]] = {}
        for stage in model.stages:
            self._add(stage)
        costs = [cost for stage in model.stages for cost in (stage.seconds, stage.memory)]
        for function in filter(callable, [*model.checks, *self.dims.values(), model.batch, *costs]):
            self.settings_of(function)
        for name, metric in model.metrics.items():
            self._check_metric(name, metric)
        if model.objective is not None:
            self._require(model.objective, model.metrics, "its objective is the unknown metric")

    def defaults(self) -> dict[str, Any]:
        """Return the default of each parameter that has one."""
        return {name: p.default for name, p in self.parameters.items() if not p.info.is_required()}

    def settings_of(self, function: Callable[..., Any]) -> tuple[str, ...]:
        """Return the sections and parameters that a check, a size or a cost names."""
        if function not in self._settings:
            self._settings[function] = self._arguments(function, ())
        return self._settings[function]

    def reach(self, settings: Iterable[str]) -> frozenset[str]:
        """Return the parameters behind some names of sections and parameters."""
        sections = self.model.sections
        groups = (sections[name].model_fields if name in sections else [name] for name in settings)
        return frozenset(name for group in groups for name in group)

    def storage(self, name: str) -> str:
        """Say when an output is stored: ``"always"``, ``"kept"`` or ``"never"``."""
        output = self.outputs[name]
        metrics = (each for each in self.model.metrics.values() if isinstance(each, Metric))
        is_needed = output.summed or any(name in metric.outputs for metric in metrics)
        return output.store or ("kept" if output.dims and not is_needed else "always")

    def is_added(self, name: str) -> bool:
        """Tell whether a parameter came after a release, so that older cases may bear its name."""
        return any(name in getattr(kind, "__added__", ()) for kind in self.model.sections.values())

    def name_fault(self, name: Any) -> str | None:
        """Say why a study cannot give a dimension of its own some name."""
        if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
            return "a name is a letter, then letters, digits or _"
        metrics = [metric + ending for metric in self.model.metrics for ending in _ENDINGS]
        taken: dict[str, Iterable[str]] = {
            "a parameter": [each for each in self.parameters if not self.is_added(each)],
            "an output": self.outputs,
            "a dimension": self.dims,
            "a metric": metrics,
        }
        owners = (f"the model has {kind} of that name" for kind in taken if name in taken[kind])
        return next(owners, _RESERVED.get(name))

    def _add(self, stage: Stage) -> None:
        readable = [name for name, output in self.outputs.items() if not output.summed]
        supplied = ["streams" if stage.batched else "rng", "wanted"]
        # A model may have had a use for this name before mcstudy did.
        scratch = inspect.signature(stage.function).parameters.get("scratch")
        is_own = "scratch" in (*readable, *self.parameters, *self.model.sections)
        if scratch is not None and scratch.default is scratch.empty and not is_own:
            supplied.append("scratch")
        names = self._arguments(stage.function, [*readable, *supplied])
        inputs = {name: self.producers[name] for name in names if name in readable}
        settings = tuple(name for name in names if name not in (*inputs, *supplied))
        if stage.together and not stage.batched:
            self._refuse(f"{stage.name}() needs batched=True to take variants together.")
        for name in stage.together:
            self._require(name, settings, f"{stage.name}() has in `together` the unknown argument")
        depends = self.reach(settings).union(*(node.depends for node in inputs.values()))
        node = Node(stage, settings, inputs, tuple(n for n in names if n in supplied), depends)
        self.nodes.append(node)
        for name, output in stage.outputs.items():
            self._check_output(name, output)
            self.producers[name], self.outputs[name] = node, output

    def _arguments(self, function: Callable[..., Any], others: Iterable[str]) -> tuple[str, ...]:
        known = [*self.model.sections, *self.parameters, *others]
        label = getattr(function, "__name__", "a function")
        names = []
        for name, argument in inspect.signature(function).parameters.items():
            if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
                self._refuse(f"{label}() must take each argument by name, unlike {argument}.")
            if name in known:
                names.append(name)
            elif name in ("rng", "streams"):
                self._refuse(
                    f'{label}() cannot take "{name}". A plain stage takes rng, '
                    "and a batched stage takes streams."
                )
            elif argument.default is argument.empty:
                self._refuse(
                    f'{label}() takes "{name}", which is no section, parameter or earlier '
                    f"per-member output. {suggest(name, known)}"
                )
        return tuple(names)

    def _check_parts(self) -> None:
        for name, section in self.model.sections.items():
            if not (isinstance(section, type) and issubclass(section, Section)):
                self._refuse(f'section "{name}" must be a subclass of mcstudy.Section.')
            if name in STUDY_KEYS:
                self._refuse(f'a section cannot be named "{name}", which is a key of study files.')
        if not self.model.stages or not all(isinstance(s, Stage) for s in self.model.stages):
            self._refuse("`stages` must list functions that are decorated with @mcstudy.stage.")
        for name, count in Counter(stage.name for stage in self.model.stages).items():
            if count > 1:
                self._refuse(f'two stages are named "{name}", so they would share their noise.')

    def _check_names(self) -> None:
        model = self.model
        shared = [
            *(("parameter", n) for kind in model.sections.values() for n in kind.model_fields),
            *(("dimension", name) for name in self.dims),
        ]
        outputs = [("output", name) for stage in model.stages for name in stage.outputs]
        sections = [("section", name) for name in model.sections]
        metrics = [("metric", name + ending) for name in model.metrics for ending in _ENDINGS]
        parameters = [pair for pair in shared if pair[0] == "parameter"]
        for group in (shared + outputs, parameters + outputs + sections, parameters + metrics):
            seen: dict[str, str] = {}
            for kind, name in group:
                if not str(name).isidentifier() or name.startswith("_"):
                    self._refuse(f'name {kind} "{name}" with a letter, then letters, digits or _.')
                if name in _RESERVED:
                    self._refuse(f'rename {kind} "{name}", since {_RESERVED[name]}.')
                if name in seen:
                    self._refuse(f'{kind} "{name}" has the name of another {seen[name]}.')
                seen[name] = kind

    def _check_figures(self) -> None:
        figures = self.model.figures
        if not isinstance(figures, list | tuple) or not all(map(_is_figure, figures)):
            self._refuse('`figures` must list functions, or sections as ("title", [functions]).')

    def _check_output(self, name: str, output: Output) -> None:
        if not isinstance(output, Output):
            self._refuse(f'declare output "{name}" with mcstudy.Output("its meaning").')
        if isinstance(output.dims, str) or len(set(output.dims)) < len(output.dims):
            self._refuse(f'the dims of output "{name}" must be a tuple of distinct names.')
        for dim in output.dims:
            lack = f'give Model(dims={{"{dim}": SIZE}}), since output "{name}" has the dimension'
            self._require(dim, self.dims, lack)
        choices = ("always", "kept", "never")
        self._require(output.store or "always", choices, f'output "{name}" has the unknown store')
        self._require(output.dtype, ("float64", "float32"), f'output "{name}" cannot have dtype')

    def _check_metric(self, name: str, metric: Metric) -> None:
        if not isinstance(metric, Metric):
            kinds = "Mean, RMS, Proportion, StandardDeviation, Quantile or Ratio"
            self._refuse(f'metric "{name}" must be a {kinds}.')
        for read in metric.outputs:
            self._require(read, self.outputs, f'metric "{name}" reads the unknown output')
            output = self.outputs[read]
            if isinstance(metric, Nonuniformity):
                if not output.summed or len(output.dims) < 2:
                    self._refuse(f'metric "{name}" needs a summed output of groups and bins.')
            elif output.summed:
                self._refuse(f'metric "{name}" needs each member\'s "{read}". Leave out summed=.')
            if self.storage(read) != "always":
                self._refuse(
                    f'metric "{name}" reads "{read}", which is not always stored. Leave out store=.'
                )
            for dim in output.dims if not output.summed else ():
                if dim in self.model.metrics:
                    self._refuse(f'metric "{dim}" has the name of a dimension of "{read}".')

    def _require(self, name: str, known: Iterable[str], fault: str) -> None:
        if name not in known:
            self._refuse(f'{fault} "{name}". {suggest(str(name), known)}')

    def _refuse(self, fault: str) -> NoReturn:
        raise InputError(f'Model "{self.model.name}": {fault}'.strip())


def _is_figure(entry: Any) -> bool:
    match entry:
        case (str(), [*functions]):
            return all(map(callable, functions))
    return callable(entry) or isinstance(entry, Chapter)
