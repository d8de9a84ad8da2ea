"""Users' own centroids, linkers and estimators: calling them, and checking what they return."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from mcstudy.common.errors import InputError, RunError, suggest
from mcstudy.model.streams import Streams
from mcstudy.tracking.filtering.estimator import AssumedForces, Filtering
from mcstudy.tracking.filtering.estimators.whole_tracks import WholeTrackEstimator
from mcstudy.tracking.linking.linkers import Linker, Linking
from mcstudy.tracking.locating.centroids import Centroid
from mcstudy.tracking.method import Context, Method, MethodSection

if TYPE_CHECKING:
    from mcstudy.kernels.linking.along_flow import Links

_FARTHEST_PX = 1e9
_ESTIMATES = {
    "position": (2,),
    "velocity": (2,),
    "position_covariance": (2, 2),
    "velocity_covariance": (2, 2),
    "nis": (),
}


class OwnMethod(Method):
    """A function that asks for what it needs by the names of its arguments, as a stage does.

    ``offered`` is the section that will offer it. ``known`` names all sections and parameters.
    """

    section: str  # The name of that section.
    inputs: tuple[str, ...]  # What it can be given, besides settings and ``rng``.

    def __init__(
        self, name: str, function: Any, offered: type[MethodSection], known: Collection[str]
    ) -> None:
        self.name, self.function, self._kind = name, function, offered.kind
        self.label = f'the {offered.kind} "{name}"'
        if not isinstance(name, str) or not name or not callable(function):
            raise InputError(
                f"{offered.kind}s must give a function for each name, unlike {name!r}."
            )
        self._arguments = self._named([*self.inputs, "rng", *known])
        self.asks = tuple(each for each in self._arguments if each in known)
        everything = self.section in self.asks
        self._reads = [each for each in offered.model_fields if everything or each in self.asks]

    @property
    def parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*self._reads, *(k for section in self.sections for k in section.model_fields))

    def _named(self, known: list[str]) -> list[str]:
        bound, names = getattr(self.function, "keywords", {}), []
        for name, argument in inspect.signature(self.function).parameters.items():
            if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
                raise InputError(
                    f"{self.label} must take each argument by name, unlike {argument}."
                )
            if name in known and name not in bound:
                names.append(name)
            elif argument.default is argument.empty:
                hint = suggest(name, known)
                if name.startswith("truth") or not hint.startswith("Did"):
                    hint = "A method never gets the truth." * name.startswith("truth")
                raise InputError(
                    f'{self.label} takes "{name}", but can only ask for {", ".join(self.inputs)}, '
                    f"rng, a section or a parameter. {hint}".strip()
                )
        return names

    def _prepared(self, settings: MethodSection, context: Context) -> Callable[..., Any]:
        """Return the function of its inputs alone, for one recording."""
        values = {**context.values, **dict(settings), self.section: settings}
        if "rng" in self._arguments:  # All methods of a kind meet the same noise.
            (values["rng"],) = Streams(
                context.seed, np.array([context.member]), self._kind
            ).generators()

        def call(**inputs: Any) -> Any:
            try:
                returned = self.function(
                    **{k: inputs[k] if k in inputs else values[k] for k in self._arguments}
                )
                return list(returned) if inspect.isgenerator(returned) else returned
            except (Exception, SystemExit) as error:
                failure = RunError(f"{self.label} raised {type(error).__name__}: {error}")
                raise failure.with_traceback(error.__traceback__) from error

        return call

    def _array(self, what: str, value: Any, shape: tuple[int | str, ...]) -> np.ndarray:
        """Check a returned array. A name in ``shape`` stands for any size."""
        try:
            array = np.ma.filled(np.ma.asarray(value).astype(float, casting="same_kind"), np.nan)
        except (TypeError, ValueError):
            self._refuse(f"an array of real numbers as {what}, not this {type(value).__name__}")
        if not array.size and isinstance(shape[0], str):
            array = array.reshape(0, *shape[1:])
        sizes = zip(array.shape, shape, strict=False)
        if array.ndim != len(shape) or any(a != b for a, b in sizes if not isinstance(b, str)):
            self._refuse(f"{what} in the shape ({', '.join(map(str, shape))}), not {array.shape}")
        return np.asarray(array)

    def _refuse(self, wanted: str) -> NoReturn:
        raise RunError(f"{self.label} must return {wanted}.")


class OwnCentroid(OwnMethod, Centroid):
    section, inputs = "locate", ("image",)
    seconds = 1e-3

    def finder(self, settings: MethodSection, context: Context) -> Callable[[Any], np.ndarray]:
        """Return a function from an image to its spots (spot, axis)."""
        call = self._prepared(settings, context)

        def find(image: np.ndarray) -> np.ndarray:
            spots = self._array("its spots", call(image=image.astype(float)), ("spot", 2))
            if not (np.abs(spots) < _FARTHEST_PX).all():
                self._refuse("finite positions. Leave out a spot that has none")
            return spots

        return find


class OwnLinker(OwnMethod, Linker):
    section, inputs = "link", ("detections",)
    live, seconds = False, 1e-3

    def link_table(
        self,
        times: np.ndarray,
        points: np.ndarray,
        settings: Linking,
        context: Context,
        stride: int,
    ) -> tuple[Links, float]:
        from mcstudy.tracking.linking.tables import gate_for, links_of, make_links

        if not len(times):
            return make_links(0), 0.0
        counts = np.bincount(times)
        detections = np.split(np.c_[points.real, points.imag], np.cumsum(counts)[:-1])
        settings = settings.changed(gate_px=gate_for(settings, points[times == times[0]]))
        returned = self._prepared(settings, context)(detections=detections)
        if not isinstance(returned, list | tuple | np.ndarray) or len(returned) != len(counts):
            self._refuse(f"a list with the track numbers of each of the {len(counts):,} frames")
        frames = enumerate(zip(returned, counts.tolist(), strict=True))
        numbers = np.concatenate(
            [self._array(f"frame {k}'s numbers", each, (count,)) for k, (each, count) in frames]
        )
        if not (np.isfinite(numbers) & (numbers == numbers.round())).all():
            self._refuse("whole numbers, with -1 for a spot of no track")
        numbers = np.where(numbers < 0, -1 - np.arange(len(numbers)), numbers)
        keys, uses = np.unique(times + 1j * numbers, return_counts=True)
        for key in keys[uses > 1]:
            self._refuse(f"each number once a frame, unlike {key.imag:.0f} in frame {key.real:.0f}")
        return links_of(times, numbers, settings.memory_frames), 0.0


class OwnEstimator(OwnMethod, WholeTrackEstimator):
    section, inputs = "filter", ("measured", "forces")

    def __init__(self, *declaration: Any) -> None:
        super().__init__(*declaration)
        self.sections = (AssumedForces,) * ("forces" in self._arguments)
        self.fitted = tuple(name for name in self.fitted if name in self.parameters)

    def estimate(
        self, measured: np.ndarray, forces: Any, settings: Filtering, context: Context
    ) -> Mapping[str, np.ndarray]:
        returned = self._prepared(settings, context)(measured=measured, forces=forces)
        if not isinstance(returned, Mapping) or not {"position", "velocity"} <= returned.keys():
            self._refuse('a dict with "position" and "velocity"')
        for name in returned.keys() - _ESTIMATES.keys():
            self._refuse(f'only {", ".join(_ESTIMATES)}, and not "{name}"')
        return {
            name: self._array(f'"{name}"', value, (*measured.shape[:2], *_ESTIMATES[name]))
            for name, value in returned.items()
            if value is not None or name in ("position", "velocity")
        }
