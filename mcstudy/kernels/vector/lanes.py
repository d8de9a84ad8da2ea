"""Functions on `Lanes`: memory, selection, conversion and reduction. For compiled code only.

Each is a Numba intrinsic: it takes the types of its arguments, and returns its signature and a
function that emits its instructions. Loads and stores are not checked against the array's bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic as _numba_intrinsic
from numba.np.numpy_support import from_dtype

from mcstudy.kernels.vector.simd import LANES, LanesType, broadcast, call, common_type, shuffle

HALF = LANES // 2

intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _numba_intrinsic
"""Define a function by the code that it emits."""


def _call(builder: Any, name: str, *operands: Any) -> Any:
    kind = operands[0].type
    suffix = f"v{kind.count}{kind.element.intrinsic_name}"
    return call(builder, f"llvm.{name}.{suffix}", kind, *operands)


def _elementwise(emit: Callable[..., Any], *kinds: Any) -> Any:
    kind = common_type(*kinds)
    if kind is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = zip(args, kinds, strict=True)
        return emit(builder, *(broadcast(context, builder, *each, kind) for each in operands))

    return kind(*kinds), generate


def _pointer(context: Any, builder: Any, signature: Any, args: Any, count: int) -> Any:
    """Emit the address of ``array[index]``, as that of a vector."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, args[0])
    if isinstance(index_type, types.BaseTuple):
        parts = list(zip(cgutils.unpack_tuple(builder, args[1]), index_type.types, strict=True))
    else:
        parts = [(args[1], index_type)]
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    item = cgutils.get_item_pointer(context, builder, array_type, array, index)
    vector = ir.VectorType(context.get_data_type(array_type.dtype), count)
    return builder.bitcast(item, vector.as_pointer())


def _addressable(array: Any, index: Any) -> bool:
    rank = len(index) if isinstance(index, types.BaseTuple) else 1
    return isinstance(array, types.Array) and array.layout == "C" and array.ndim == rank


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read sixteen neighbours along the last axis, from ``array[index]`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, LANES), align=1)

    return (LanesType(array.dtype)(array, index), generate) if _addressable(array, index) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write sixteen neighbours along the last axis, from ``array[index]`` on."""
    kind = common_type(LanesType(array.dtype), value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        lanes = broadcast(context, builder, args[2], value, LanesType(array.dtype))
        builder.store(lanes, _pointer(context, builder, signature, args, LANES), align=1)

    fits = kind is not None and _addressable(array, index)
    return (types.none(array, index, value), generate) if fits else None


@intrinsic
def load_halves(_: Any, array: Any, first: Any, second: Any) -> Any:
    """Read eight neighbours from each of two places."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = [_pointer(context, builder, signature, (args[0], at), HALF) for at in args[1:]]
        low, high = (builder.load(place, align=1) for place in places)
        return shuffle(builder, low, high, range(LANES))

    fits = _addressable(array, first) and first == second
    return (LanesType(array.dtype)(array, first, second), generate) if fits else None


@intrinsic
def store_halves(_: Any, array: Any, first: Any, second: Any, value: Any) -> Any:
    """Write eight neighbours to each of two places."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for at, start in zip(args[1:3], (0, HALF), strict=True):
            half = shuffle(builder, args[3], args[3], range(start, start + HALF))
            builder.store(half, _pointer(context, builder, signature, (args[0], at), HALF), align=1)

    fits = _addressable(array, first) and first == second and value == LanesType(array.dtype)
    return (types.none(array, first, second, value), generate) if fits else None


@intrinsic
def pick(_: Any, array: Any, indices: Any) -> Any:
    """Read sixteen entries of a one-dimensional array, from anywhere."""
    kind = LanesType(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        result = ir.Constant(context.get_value_type(kind), ir.Undefined)
        for each in map(ir.IntType(32), range(LANES)):
            value = builder.load(builder.gep(data, [builder.extract_element(args[1], each)]))
            result = builder.insert_element(result, value, each)
        return result

    return (kind(array, indices), generate) if _addressable(array, types.intp) else None


def constant(values: Any) -> Callable[[], Any]:
    """Make a function that gives the sixteen values of a NumPy array as lanes."""
    kind = LanesType(from_dtype(values.dtype))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(context.get_value_type(kind), values.tolist())

    return intrinsic(lambda _: (kind(), generate))


def permutation(order: Any) -> Callable[[Any, Any], Any]:
    """Make a function that picks lanes, by number, from its two arguments laid end to end."""

    def emit(builder: Any, first: Any, second: Any) -> Any:
        return shuffle(builder, first, second, order)

    return intrinsic(lambda _, first, second: _elementwise(emit, first, second))


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Copy a scalar to every lane."""
    kind = LanesType(types.unliteral(value))
    return kind(value), lambda context, builder, _, args: broadcast(
        context, builder, args[0], value, kind
    )


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Choose lane by lane. Two scalars give lanes of the first one's type."""
    scalars = isinstance(chosen, types.Number) and isinstance(other, types.Number)
    kind = LanesType(types.unliteral(chosen)) if scalars else common_type(chosen, other)
    if kind is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = zip(args[1:], (chosen, other), strict=True)
        return builder.select(args[0], *(broadcast(context, builder, *o, kind) for o in operands))

    return kind(mask, chosen, other), generate


@intrinsic
def fma(_: Any, factor: Any, other: Any, term: Any) -> Any:
    """Return ``factor * other + term``, rounded once where the processor can."""
    return _elementwise(lambda builder, *x: _call(builder, "fmuladd", *x), factor, other, term)


def _unary(name: str) -> Callable[[Any], Any]:
    """Make a function that applies one of LLVM's to each lane."""
    return intrinsic(lambda _, value: _elementwise(lambda b, x: _call(b, name, x), value))


sqrt, rint, floor, absolute = map(_unary, ("sqrt", "rint", "floor", "fabs"))


@intrinsic
def at_least(_: Any, value: Any, low: Any) -> Any:
    """Raise values to a bound. NaN stays NaN."""
    return _elementwise(lambda b, x, y: b.select(b.fcmp_ordered(">", y, x), y, x), value, low)


@intrinsic
def at_most(_: Any, value: Any, high: Any) -> Any:
    """Lower values to a bound. NaN stays NaN."""
    return _elementwise(lambda b, x, y: b.select(b.fcmp_ordered("<", y, x), y, x), value, high)


@intrinsic
def polynomial(_: Any, value: Any, coefficients: Any) -> Any:
    """Evaluate a polynomial, given lowest order first, as two independent Horner chains."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalars = cgutils.unpack_tuple(builder, args[1])
        terms = [broadcast(context, builder, each, coefficients.dtype, value) for each in scalars]
        square = builder.fmul(args[0], args[0])
        chains = []
        for *lower, result in (terms[0::2], terms[1::2]):
            for term in reversed(lower):
                result = _call(builder, "fmuladd", result, square, term)
            chains.append(result)
        return _call(builder, "fmuladd", chains[1], args[0], chains[0])

    return value(value, coefficients), generate


@intrinsic
def convert(_: Any, value: Any, dtype: Any) -> Any:
    """Convert to another NumPy type. Floats must lie in the range of an integer target."""
    source, target = value.dtype, dtype.instance_type
    wider = target.bitwidth > source.bitwidth
    if isinstance(source, types.Float):
        name = ("fpext" if wider else "fptrunc") if isinstance(target, types.Float) else "fptosi"
    elif isinstance(target, types.Float):
        name = "sitofp" if source.signed else "uitofp"
    else:
        name = ("sext" if source.signed else "zext") if wider else "trunc"
    return _cast(name, value, dtype)


@intrinsic
def reinterpret(_: Any, value: Any, dtype: Any) -> Any:
    """Read the same bits as another NumPy type of the same size."""
    return _cast("bitcast", value, dtype)


def _cast(instruction: str, value: Any, dtype: Any) -> Any:
    kind = LanesType(dtype.instance_type)
    return kind(value, dtype), lambda context, builder, _, args: getattr(builder, instruction)(
        args[0], context.get_value_type(kind)
    )


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """Pack lanes of booleans into an integer, lane 0 lowest. It is zero if none is true."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """Return one lane as a scalar."""
    return value.dtype(value, index), lambda context, builder, _, args: builder.extract_element(
        *args
    )


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Add up lanes of floats, pairwise in a fixed order."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        while (half := sums.type.count // 2) > 0:
            low, high = (shuffle(builder, sums, sums, range(at, at + half)) for at in (0, half))
            sums = builder.fadd(low, high)
        return builder.extract_element(sums, ir.IntType(32)(0))

    return value.dtype(value), generate


@intrinsic
def align_stack(_: Any) -> Any:
    """Start the calling function's stack on a cache line.

    LLVM does so only for a variable that needs it, and otherwise spills lanes across two lines.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        anchor = cgutils.alloca_once(builder, ir.IntType(8))
        anchor.align = 64
        keep = ir.FunctionType(ir.VoidType(), [anchor.type])
        builder.asm(keep, "", "r", [anchor], side_effect=True)

    return types.none(), generate
