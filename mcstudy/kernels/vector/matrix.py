"""Small matrices whose entries are `Lanes` of float64, for sixteen filters at once.

They have ``@``, ``+``, ``-``, ``.T``, and ``*`` with a factor on the left. All of it unrolls into
registers, and the compiler drops the entries that nothing reads, such as half of a symmetric
result. For compiled code only.
"""

import operator
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_builtin, lower_getattr
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model

from mcstudy.kernels.vector.lanes import intrinsic
from mcstudy.kernels.vector.simd import LANES, LanesType, broadcast, common_type, declare_operator

Matrix = Any
"""In annotations: a small matrix of lanes, inside compiled code."""

_ENTRY = LanesType(types.float64)
_FUSE = ("contract",)


class _MatrixType(types.Type):
    def __init__(self, rows: int, columns: int) -> None:
        self.shape = (rows, columns)
        super().__init__(name=f"Matrix({rows}x{columns})")


def _storage(count: int) -> Any:
    return ir.ArrayType(ir.VectorType(ir.DoubleType(), LANES), count)


@register_model(_MatrixType)
class _MatrixModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _MatrixType) -> None:
        super().__init__(manager, kind, _storage(kind.shape[0] * kind.shape[1]))


def _unpack(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Return the entries' IR values as a NumPy array of objects. A number is a 1x1 matrix."""
    if not isinstance(kind, _MatrixType):
        return np.full((1, 1), broadcast(context, builder, value, kind, _ENTRY), object)
    return np.array(cgutils.unpack_tuple(builder, value), object).reshape(kind.shape)


def _pack(builder: Any, values: Any) -> Any:
    return cgutils.pack_array(builder, list(np.ravel(values)))


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    return [_unpack(context, builder, *each) for each in zip(args, signature.args, strict=True)]


@intrinsic
def matrix(_: Any, rows: Any) -> Any:
    """Build a matrix from a tuple of rows, each a tuple of numbers, lanes or blocks."""
    shapes = [[np.empty(getattr(kind, "shape", (1, 1))) for kind in row] for row in rows]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        blocks = []
        for row, kinds in zip(cgutils.unpack_tuple(builder, args[0], len(rows)), rows, strict=True):
            values = zip(cgutils.unpack_tuple(builder, row, len(kinds)), kinds, strict=True)
            blocks.append([_unpack(context, builder, *each) for each in values])
        return _pack(builder, np.block(blocks))

    return _MatrixType(*np.block(shapes).shape)(rows), generate


@intrinsic
def entries(_: Any, value: Any) -> Any:
    """Return the entries as a tuple, row by row."""
    kind = types.UniTuple(_ENTRY, value.shape[0] * value.shape[1])
    return kind(value), lambda context, builder, signature, args: args[0]


@intrinsic
def halves(_: Any, value: Any) -> Any:
    """Return the upper and the lower half of the rows."""
    kind = types.UniTuple(_MatrixType(value.shape[0] // 2, value.shape[1]), 2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = np.split(_unpack(context, builder, args[0], value), 2)
        return context.make_tuple(builder, kind, [_pack(builder, part) for part in parts])

    return kind(value), generate


@intrinsic
def choose(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Choose between two matrices, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second = (cgutils.unpack_tuple(builder, each) for each in args[1:])
        return _pack(
            builder, [builder.select(args[0], *x) for x in zip(first, second, strict=True)]
        )

    return (chosen(mask, chosen, other), generate) if chosen == other else None


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _MatrixType

    def resolve_T(self, kind: _MatrixType) -> _MatrixType:
        return _MatrixType(*kind.shape[::-1])


@lower_getattr(_MatrixType, "T")
def _transpose(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return _pack(builder, _unpack(context, builder, value, kind).T)


def _product_type(left: Any, right: Any) -> _MatrixType | None:
    both = isinstance(left, _MatrixType) and isinstance(right, _MatrixType)
    fit = both and left.shape[1] == right.shape[0]
    return _MatrixType(left.shape[0], right.shape[1]) if fit else None


def _product(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    def dot(row: Any, column: Any) -> Any:
        terms = [builder.fmul(*pair, flags=_FUSE) for pair in zip(row, column, strict=True)]
        return reduce(lambda a, b: builder.fadd(a, b, flags=_FUSE), terms)

    left, right = _operands(context, builder, signature, args)
    return _pack(builder, [dot(row, column) for row in left for column in right.T])


def _entrywise(instruction: str) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = np.broadcast(*_operands(context, builder, signature, args))
        return _pack(builder, [getattr(builder, instruction)(*x, flags=_FUSE) for x in pairs])

    return lower


def _sum_type(*kinds: Any) -> Any:
    return kinds[0] if isinstance(kinds[0], _MatrixType) and kinds[0] == kinds[-1] else None


def _scaled_type(factor: Any, value: Any) -> Any:
    return value if isinstance(value, _MatrixType) and common_type(factor, _ENTRY) else None


declare_operator(operator.matmul, _product_type)
declare_operator(operator.add, _sum_type)
declare_operator(operator.sub, _sum_type)
declare_operator(operator.mul, _scaled_type)
lower_builtin(operator.matmul, _MatrixType, _MatrixType)(_product)
lower_builtin(operator.add, _MatrixType, _MatrixType)(_entrywise("fadd"))
lower_builtin(operator.sub, _MatrixType, _MatrixType)(_entrywise("fsub"))
lower_builtin(operator.mul, types.Number, _MatrixType)(_entrywise("fmul"))
lower_builtin(operator.mul, LanesType, _MatrixType)(_entrywise("fmul"))
