"""How a study lies in its store: its arrays, and the files of a chunk."""

import copy
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mcstudy.common.errors import InputError
from mcstudy.engine.batch import Array
from mcstudy.engine.evaluate import Results, evaluate
from mcstudy.engine.invoking import Invoker
from mcstudy.engine.partial_results import PartialResults, joined, variants_at
from mcstudy.engine.plan import Plan
from mcstudy.engine.repeatability import RepeatCheck
from mcstudy.store.arrays import (
    DONE,
    ENSEMBLE_DIMS,
    FAILED,
    KEY_STYLES,
    NOT_NEEDED,
    PENDING,
    SUMMED,
    StoredArray,
)
from mcstudy.store.chunking import Chunking, Timing, choose_chunking, with_few_files
from mcstudy.store.coordinates import along, coordinate, sweep_coordinates
from mcstudy.store.receipts import Chunk, Receipt, checksums, receipt_key
from mcstudy.study.study import Study, resolved

_LARGEST_FILE = 2**31 - 2**10  # Blosc's limit.
_SURELY_FITS_BYTES = 2**28
_SHRINK = "Use a smaller sweep, smaller members or chunks, or keep fewer arrays."
_STATUS = {
    "long_name": "whether the member is pending, done, failed or not needed",
    "units": "1",
    "flag_values": [PENDING, DONE, FAILED, NOT_NEEDED],
    "flag_meanings": "pending done failed not_needed",
}


class Layout:
    """A study's plan and stored arrays. A member's values do not depend on the chunking.

    Attributes:
        case_twins: The arrays whose names differ only in case from an earlier one's, each with its
            place among those. A disk that ignores case gives them one folder, so they name their
            files in other styles.
    """

    def __init__(
        self, study: Study, chunking: Chunking | None = None, *, everything: bool = False
    ) -> None:
        self.study = study
        outputs = resolved(study).wiring.outputs if everything else stored_outputs(study)
        self.plan = Plan(resolved(study).grid, outputs)
        self.case_twins = {} if chunking and chunking.one_key_style else self._case_twins()
        self.chunking = chunking or choose_chunking(self.plan, self._arrays(1))
        self.arrays = self._arrays(self.chunking.chunk)

    @property
    def chunk_bytes(self) -> int:
        return sum(array.chunk_bytes for array in self.arrays)

    @property
    def chunk_files(self) -> int:
        """The files and folders of one chunk, its receipt among them."""
        return 1 + sum(array.chunk_files for array in self.arrays)

    @property
    def has_sums(self) -> bool:
        return any("chunk" in array.chunk_shape for array in self.arrays)

    @property
    def can_be_timed(self) -> bool:
        """It declares no time, and what it stores is the same in chunks of any size."""
        return self.plan.seconds() is None and not self.has_sums

    def sized(self, chunk: int | None, timing: Timing | None = None) -> "Layout":
        """Return the layout of a new store: with a user's chunks, or with few enough files."""
        chunking = choose_chunking(self.plan, self._arrays(1), timing) if timing else self.chunking
        if chunk is None:
            seconds = timing.member_s if timing else self.plan.seconds()
            files = self.study.members * self.chunk_files
            chunk = with_few_files(chunking.chunk, files, seconds, self._arrays(1))
        sized = copy.copy(self)
        sized.chunking = Chunking(chunk, min(chunk, chunking.batch))
        sized.arrays = self._arrays(chunk)
        return sized

    def process_bytes(self) -> float:
        """Return the memory that computing and encoding one chunk takes."""
        return self.chunking.batch * self.plan.working_bytes() + 2 * self.chunk_bytes

    def check_memory(self, workers: int | None) -> None:
        """Refuse a study that local workers, by default one for each core, cannot hold."""
        if (needed := self.process_bytes()) < _SURELY_FITS_BYTES:
            return
        from dask.system import cpu_count
        from distributed.system import MEMORY_LIMIT

        busy = min(workers or cpu_count(), self.chunking.count(self.study.members))
        if busy > (most := int(MEMORY_LIMIT // needed)):
            raise InputError(
                f"The study is too large for memory: each worker needs {size_text(needed)}, and "
                f"this machine has {size_text(MEMORY_LIMIT)}. "
                + (f"Run it with --workers {most}." if most else _SHRINK)
            )

    def check_chunks(self) -> None:
        """Refuse a study with an array that no chunk can hold."""
        largest = max(self.arrays, key=lambda array: array.chunk_bytes)
        if largest.chunk_bytes > _LARGEST_FILE:
            raise InputError(
                f'The study is too large: one chunk of "{largest.name}" takes '
                f"{size_text(largest.chunk_bytes)} of memory, and the limit is 2 GB. {_SHRINK}"
            )

    def coordinates(self) -> Iterator[tuple[StoredArray, Sequence[Any]]]:
        """Yield the coordinates of the sweep, and that of each dimension of the model."""
        for axis in resolved(self.study).axes:
            yield from ((self._styled(a), v) for a, v in sweep_coordinates(axis, self.plan.wiring))
        for dim, labels in self.plan.labels.items():
            if any(dim in array.chunk_shape for array in self.arrays):
                yield self._styled(coordinate(dim, dim, labels, dim.replace("_", " "))[0]), labels

    def _case_twins(self) -> dict[str, int]:
        axes, outputs = resolved(self.study).axes, self.plan.wiring.outputs
        swept = [name for axis in axes for name in (axis.name, *axis.columns)]
        dims = [dim for name in self.plan.outputs for dim in outputs[name].dims]
        seen, twins = Counter[str](), {}
        for name in dict.fromkeys(["status", *ENSEMBLE_DIMS, *swept, *dims, *self.plan.outputs]):
            if place := seen[name.casefold()]:
                twins[name] = place
            seen[name.casefold()] += 1
        return twins

    def _styled(self, array: StoredArray) -> StoredArray:
        place = self.case_twins.get(array.name, 0)
        return replace(array, key_style=KEY_STYLES[place % len(KEY_STYLES)])

    def _by_cell(self, results: Results, array: StoredArray) -> Array:
        """Take an array out of some results, with a row for each cell of its sweep dimensions.

        A stage's variants come in the order of a grid. But several cases may share one.
        """
        if array.name == "status":
            status = np.where(results.failed, np.int8(FAILED), np.int8(DONE))
            if results.absent is not None:
                status[results.absent] = NOT_NEEDED
            return status
        values, axes = results.arrays.pop(array.name), resolved(self.study).axes
        if len(values) == math.prod(array.chunk_shape.get(axis.name, 1) for axis in axes):
            return values
        return values[variants_at(self.plan, array.name)[self._cell_points(array)]]

    def _cell_points(self, array: StoredArray) -> Array:
        """Return a point for each cell of an array's sweep dimensions."""
        axes = resolved(self.study).axes
        cells = tuple(slice(None) if axis.name in array.chunk_shape else 0 for axis in axes)
        points = np.arange(len(self.plan.points)).reshape([len(axis.labels) for axis in axes])
        return np.ravel(points[cells])

    def compute(
        self,
        chunk: int,
        members: range,
        invoker: Invoker | None = None,
        repeat: RepeatCheck | None = None,
    ) -> Chunk:
        """Return a chunk's files, in the order in which they must appear, and its receipt."""
        with resolved(self.study).code.active():
            results = evaluate(
                self.plan,
                self.study.seed,
                members,
                batch=self.chunking.batch,
                invoker=invoker,
                repeat=repeat,
            )
        return self._pack(results, chunk)

    def join(self, chunk: int, members: range, parts: Sequence[PartialResults]) -> Chunk:
        """Return what `compute` does, from the chunk's parts."""
        return self._pack(joined(self.plan, members, parts), chunk)

    def unpack(self, chunk: int, stored: Chunk) -> list[PartialResults]:
        """Return the parts that `join` would make a stored chunk of."""
        (*outputs, flags), (files, receipt) = self.arrays, stored
        size, arrays = self.chunking.chunk, {}
        for array in outputs:
            points, shape = self._cell_points(array), self.plan.shape(array.name)
            values = array.decode(files[array.key(chunk)])
            if "member" in array.chunk_shape:
                arrays[array.name] = points, values.reshape(-1, size, *shape)
            else:
                arrays[array.name] = points, values.reshape(-1, *shape)
        status = flags.decode(files[flags.key(chunk)]).reshape(-1, size)
        whole = PartialResults(
            np.arange(len(status)),
            chunk * size + np.arange(size),
            arrays,
            status == FAILED,
            receipt.failures,
            Counter(receipt.warnings),
        )
        return list(whole.cut(self.plan, (status == DONE) | (status == FAILED)))

    def _pack(self, results: Results, chunk: int) -> Chunk:
        """Turn the results of a chunk into its files and its receipt. They are used up."""
        is_done, counts = ~results.failed, []
        if results.absent is not None:
            is_done, counts = is_done & ~results.absent, (~results.absent).sum(axis=1).tolist()
        contents = self._encode(results, chunk)
        receipt = Receipt(
            is_done.shape[1],
            int(is_done.any(axis=0).sum()),
            results.failures,
            checksums(contents),
            results.warnings,
            counts,
        )
        return {receipt_key(chunk): receipt.encode()} | contents, receipt

    def _encode(self, results: Results, chunk: int) -> dict[str, bytes]:
        """Return the files of the arrays, with ``status`` last."""
        files = {}
        for array in self.arrays:
            values = self._by_cell(results, array)
            if "member" in array.chunk_shape and values.shape[1] < self.chunking.chunk:
                padding = [(0, 0)] * values.ndim
                padding[1] = (0, self.chunking.chunk - values.shape[1])
                fill = PENDING if array.name == "status" else np.nan
                values = np.pad(values, padding, constant_values=fill)
            files[array.key(chunk)] = array.encode(values)
        return files

    def _arrays(self, members: int) -> list[StoredArray]:
        wiring, axes = self.plan.wiring, resolved(self.study).axes
        arrays = []
        for name in self.plan.outputs:
            output = wiring.outputs[name]
            swept = [a for a in axes if not wiring.producers[name].depends.isdisjoint(a.columns)]
            own = dict(zip(output.dims, self.plan.shape(name), strict=True))
            shape = own | {"chunk": 1} if output.summed else {"member": members} | own
            nan = int(output.allow_nan)
            attributes = {"long_name": output.meaning, "units": output.units, "allow_nan": nan}
            attributes |= {"cell_methods": SUMMED} if output.summed else {}
            attributes |= {"random": 1} if wiring.producers[name].is_random else {}
            arrays.append(
                self._styled(along(swept, StoredArray(name, shape, output.dtype, attributes)))
            )
        return [*arrays, along(axes, StoredArray("status", {"member": members}, "int8", _STATUS))]


def stored_outputs(study: Study) -> list[str]:
    wiring = resolved(study).wiring
    return [n for n in wiring.outputs if n in study.keep or wiring.storage(n) == "always"]


def size_text(size: float) -> str:
    """Write a number of bytes for a message."""
    units = ("B", "kB", "MB", "GB", "TB", "PB")
    power = min(int(math.log10(max(size, 1) * 1.001) // 3), len(units) - 1)
    return f"{size / 1000**power:.3g} {units[power]}"
