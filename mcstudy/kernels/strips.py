"""Operations on a strip of neighbouring array elements, as vector instructions and bit counts.

Runs of bright pixels and lists of nearby tracks are short and of changing length, so a loop over
one costs a mispredicted branch. A masked vector operation has no branch. Arrays are C-contiguous,
``at`` counts elements from their start, and nothing past ``count`` elements is read.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from mcstudy.kernels.lanes import intrinsic
from mcstudy.kernels.simd import shuffle

WORD = 64  # Pixels per word of a bitmap, and per strip of a blur.
SHORT = 8  # Elements per strip of float64.

_INT32, _INT64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()


def _vector(values: Any, kind: Any = _INT32) -> Any:
    return ir.Constant(ir.VectorType(kind, len(values)), list(values))


def _splat(builder: Any, value: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, lanes), None)
    return shuffle(builder, builder.insert_element(empty, value, _INT32(0)), empty, [0] * lanes)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any, lanes: int = 0) -> Any:
    element = builder.gep(context.make_array(kind)(context, builder, array).data, [at])
    if not lanes:
        return element
    strip = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    return builder.bitcast(element, strip.as_pointer())


def _load(
    context: Any, builder: Any, kind: Any, array: Any, at: Any, count: Any, lanes: int
) -> Any:
    """Return the first ``count`` lanes with zeros after them, and the mask of those lanes."""
    limit = _splat(builder, builder.trunc(count, _INT32), lanes)
    mask = builder.icmp_signed("<", _vector(range(lanes)), limit)
    strip = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    address = _address(context, builder, kind, array, at, lanes)
    name = f"llvm.masked.load.v{lanes}{strip.element.intrinsic_name}.p0"
    return _call(builder, name, strip, address, _INT32(1), mask, ir.Constant(strip, None)), mask


def _is_flat(array: Any, dtype: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == dtype


@intrinsic
def count_ones(_: Any, word: Any) -> Any:
    """Count the set bits of a word."""
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def lowest_one(_: Any, word: Any) -> Any:
    """Return the place of a word's lowest set bit, or 64 if there is none."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.false_bit)

    return types.int64(types.uint64), build


@intrinsic
def bits_above(_: Any, pixels: Any, at: Any, count: Any, level: Any) -> Any:
    """Return a bit for each of up to `WORD` pixels: whether it is strictly above ``level``."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        values, mask = _load(context, builder, pixels, args[0], args[1], args[2], WORD)
        above = builder.fcmp_ordered(">", values, _splat(builder, args[3], WORD))
        return builder.bitcast(builder.and_(above, mask), _INT64)

    signature = types.uint64(pixels, types.int64, types.int64, types.float32)
    return (signature, build) if _is_flat(pixels, types.float32) else None


@intrinsic
def bits_nonzero(_: Any, words: Any, at: Any, count: Any) -> Any:
    """Return a bit for each of up to `WORD` words: whether it has any bit set."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        values, _ = _load(context, builder, words, args[0], args[1], args[2], WORD)
        zeros = ir.Constant(values.type, None)
        return builder.bitcast(builder.icmp_unsigned("!=", values, zeros), _INT64)

    signature = types.uint64(words, types.int64, types.int64)
    return (signature, build) if _is_flat(words, types.uint64) else None


@intrinsic
def bits_within(_: Any, xs: Any, ys: Any, count: Any, x: Any, y: Any, radius: Any) -> Any:
    """Return a bit for each of the first `SHORT` points: whether it is near (x, y)."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        squares = []
        for kind, array, centre in (xs, args[0], args[3]), (ys, args[1], args[4]):
            values, mask = _load(context, builder, kind, array, _INT64(0), args[2], SHORT)
            offset = builder.fsub(values, _splat(builder, centre, SHORT))
            squares.append(builder.fmul(offset, offset))
        limit = _splat(builder, builder.fmul(args[5], args[5]), SHORT)
        near = builder.and_(builder.fcmp_ordered("<", builder.fadd(*squares), limit), mask)
        return builder.zext(builder.bitcast(near, ir.IntType(SHORT)), _INT64)

    signature = types.uint64(xs, ys, types.int64, types.float64, types.float64, types.float64)
    fits = _is_flat(xs, types.float64) and _is_flat(ys, types.float64)
    return (signature, build) if fits else None


@intrinsic
def mass_and_moment(_: Any, pixels: Any, at: Any, count: Any) -> Any:
    """Return the float64 sums of I[k] and of k·I[k] over up to `SHORT` pixels."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        narrow, _ = _load(context, builder, pixels, args[0], args[1], args[2], SHORT)
        mass = builder.fpext(narrow, ir.VectorType(_DOUBLE, SHORT))
        moment = builder.fmul(mass, _vector([float(k) for k in range(SHORT)], _DOUBLE))
        # Interleave the two, so that each halving serves both sums.
        halves = [[k // 2 * 2 + k % 2 * SHORT + odd for k in range(SHORT)] for odd in (0, 1)]
        both = builder.fadd(*(shuffle(builder, mass, moment, h) for h in halves))
        for lanes in 4, 2:
            halves = [list(range(first, first + lanes)) for first in (0, lanes)]
            both = builder.fadd(*(shuffle(builder, both, both, h) for h in halves))
        sums = [builder.extract_element(both, _INT32(k)) for k in (0, 1)]
        return context.make_tuple(builder, signature.return_type, sums)

    signature = types.UniTuple(types.float64, 2)(pixels, types.int64, types.int64)
    return (signature, build) if _is_flat(pixels, types.float32) else None


@intrinsic
def weigh_strips(
    _: Any, source: Any, at: Any, count: Any, steps: Any, stride: Any, taps: Any, out: Any, to: Any
) -> Any:
    """Write `WORD` pixels: ``out[to + c]`` = Σ ``taps[k] · source[at + steps[k] · stride + c]``."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pixels, first, length, step_list, step_size, tap_list, target, target_at = args
        strip = ir.VectorType(ir.FloatType(), WORD)
        total = cgutils.alloca_once_value(builder, ir.Constant(strip, None))
        tap_count = context.make_array(taps)(context, builder, tap_list).nitems
        with builder.if_else(builder.icmp_signed(">=", length, _INT64(WORD))) as branches:
            for branch, limit in zip(branches, (_INT64(WORD), length), strict=True):
                with branch, cgutils.for_range(builder, tap_count) as loop:
                    step = builder.load(_address(context, builder, steps, step_list, loop.index))
                    tap = builder.load(_address(context, builder, taps, tap_list, loop.index))
                    place = builder.add(first, builder.mul(step, step_size))
                    values, _ = _load(context, builder, source, pixels, place, limit, WORD)
                    if source.dtype != types.float32:  # Signed conversion is the quicker.
                        values = builder.sitofp(
                            builder.zext(values, ir.VectorType(_INT32, WORD)), strip
                        )
                    terms = values, _splat(builder, tap, WORD), builder.load(total)
                    builder.store(_call(builder, f"llvm.fmuladd.v{WORD}f32", strip, *terms), total)
        address = _address(context, builder, out, target, target_at, WORD)
        builder.store(builder.load(total), address, align=4)
        return context.get_dummy_value()

    whole = types.int64
    fits = any(_is_flat(source, kind) for kind in (types.uint8, types.uint16, types.float32))
    fits &= _is_flat(taps, types.float32) and _is_flat(out, types.float32)
    signature = types.none(source, whole, whole, steps, whole, taps, out, whole)
    return (signature, build) if fits and _is_flat(steps, whole) else None


@intrinsic
def bits_greater(_: Any, pixels: Any, at: Any, other: Any, count: Any) -> Any:
    """Return a bit for each of up to `WORD` pixels: whether it exceeds its match from ``other``."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        strips = [_load(context, builder, pixels, args[0], k, args[3], WORD)[0] for k in args[1:3]]
        return builder.bitcast(builder.fcmp_ordered(">", *strips), _INT64)

    signature = types.uint64(pixels, types.int64, types.int64, types.int64)
    return (signature, build) if _is_flat(pixels, types.float32) else None


@intrinsic
def prefetch_strip(_: Any, array: Any, at: Any) -> Any:
    """Start fetching `WORD` elements into the cache. They may lie beyond the array."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        first = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        for offset in range(
            0, WORD * context.get_abi_sizeof(context.get_data_type(array.dtype)), 64
        ):
            line = builder.gep(first, [_INT64(offset)])
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _INT32(0), _INT32(2), _INT32(1))
        return context.get_dummy_value()

    return types.none(array, types.int64), build
