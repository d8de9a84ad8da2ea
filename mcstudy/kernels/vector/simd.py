"""A Numba type for sixteen numbers side by side, and arithmetic on it.

A value of type `Lanes` is an LLVM vector, so a formula written with it always compiles to the
processor's vector instructions, and every lane meets the same rounding. A scalar operand takes the
type of the lanes, so nothing widens silently. Comparisons give lanes of booleans.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import models, register_model

LANES = 16

Lanes = Any
"""In annotations: sixteen numbers, inside compiled code."""


class LanesType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    """Emit code that picks lanes, by number, from two vectors laid end to end."""
    picks = [int(each) for each in order]
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(first, second, indices)


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call to one of LLVM's intrinsic functions."""
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def repeat(builder: Any, scalar: Any, count: int) -> Any:
    """Emit code that makes a vector of so many copies of a scalar."""
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    single = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return shuffle(builder, single, empty, [0] * count)


def broadcast(context: Any, builder: Any, value: Any, kind: Any, target: LanesType) -> Any:
    """Emit code that copies a scalar to every lane. Lanes pass through."""
    if isinstance(kind, LanesType):
        return value
    return repeat(builder, context.cast(builder, value, kind, target.dtype), LANES)


def common_type(*kinds: Any) -> LanesType | None:
    """Return the one type of lanes among operands that are otherwise scalars."""
    found = {kind for kind in kinds if not isinstance(kind, types.Number | types.Boolean)}
    only = found.pop() if len(found) == 1 else None
    return only if isinstance(only, LanesType) else None


def declare_operator(function: Callable[..., Any], result: Callable[..., Any]) -> None:
    """Teach Numba the type that an operator gives. ``result`` returns None for other operands."""

    class Template(AbstractTemplate):
        def generic(self, args: Any, kws: Any) -> Any:
            kind = result(*args)
            return None if kind is None else kind(*args)

    infer_global(function)(Template)


def _arithmetic(name: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        if not isinstance(dtype, types.Float):
            return getattr(builder, name)(left, right)
        # Only float64 may fuse a multiply with an add unasked. Pixels are float32, and must come
        # out the same in every kernel that draws them.
        flags = ("contract",) if dtype == types.float64 else ()
        return getattr(builder, "f" + name)(left, right, flags=flags)

    return emit


def _bitwise(name: str) -> Callable[..., Any]:
    return lambda builder, dtype, left, right: getattr(builder, name)(left, right)


def _shift_right(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
    return builder.ashr(left, right) if dtype.signed else builder.lshr(left, right)


def _comparison(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        if isinstance(dtype, types.Float):
            compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        else:
            compare = builder.icmp_signed if dtype.signed else builder.icmp_unsigned
        return compare(symbol, left, right)

    return emit


_OPERANDS = (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)


def _define(name: str, emit: Callable[..., Any], result: Callable[..., Any]) -> None:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = common_type(*signature.args)
        assert kind is not None
        operands = zip(args, signature.args, strict=True)
        return emit(builder, kind.dtype, *(broadcast(context, builder, *o, kind) for o in operands))

    for spelling in (name, "i" + name.rstrip("_")):
        if function := getattr(operator, spelling, None):
            declare_operator(function, result)
            for operands in _OPERANDS:
                lower_builtin(function, *operands)(lower)


def _mask_type(*kinds: Any) -> LanesType | None:
    return None if common_type(*kinds) is None else LanesType(types.boolean)


for _name, _instruction in {"add": "add", "sub": "sub", "mul": "mul", "truediv": "div"}.items():
    _define(_name, _arithmetic(_instruction), common_type)
for _name, _instruction in {"and_": "and_", "or_": "or_", "xor": "xor", "lshift": "shl"}.items():
    _define(_name, _bitwise(_instruction), common_type)
_define("rshift", _shift_right, common_type)
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    _define(_name, _comparison(_symbol), _mask_type)

declare_operator(operator.neg, common_type)
declare_operator(operator.invert, common_type)
lower_builtin(operator.neg, LanesType)(lambda context, builder, _, args: builder.fneg(args[0]))
lower_builtin(operator.invert, LanesType)(lambda context, builder, _, args: builder.not_(args[0]))
