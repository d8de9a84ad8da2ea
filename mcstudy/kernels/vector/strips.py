"""Operations on a strip of neighbouring array elements, as vector instructions and bit counts.

Runs of bright pixels and lists of nearby tracks are short and of changing length, so a loop over
one costs a mispredicted branch. A masked vector operation has no branch. Arrays are C-contiguous,
``at`` counts elements from their start, and nothing past ``count`` elements is read.
"""

from contextlib import ExitStack
from itertools import pairwise
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from mcstudy.kernels.vector.lanes import intrinsic
from mcstudy.kernels.vector.simd import LANES, call, repeat, shuffle

WORD = 64  # Pixels per word of a bitmap, and per strip of a blur.
SHORT = 8  # Elements per strip of float64.

_INT32, _INT64, _DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_STRIP = ir.VectorType(ir.FloatType(), WORD)


class _StripType(types.Type):
    """`WORD` pixels in registers."""


@register_model(_StripType)
class _StripModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _STRIP)


_strip = _StripType("Strip")


def _vector(values: Any, kind: Any = _INT32) -> Any:
    return ir.Constant(ir.VectorType(kind, len(values)), list(values))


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
    limit = repeat(builder, builder.trunc(count, _INT32), lanes)
    mask = builder.icmp_signed("<", _vector(range(lanes)), limit)
    strip = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    address = _address(context, builder, kind, array, at, lanes)
    name = f"llvm.masked.load.v{lanes}{strip.element.intrinsic_name}.p0"
    return call(builder, name, strip, address, _INT32(1), mask, ir.Constant(strip, None)), mask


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
        above = builder.fcmp_ordered(">", values, repeat(builder, args[3], WORD))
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
            offset = builder.fsub(values, repeat(builder, centre, SHORT))
            squares.append(builder.fmul(offset, offset))
        limit = repeat(builder, builder.fmul(args[5], args[5]), SHORT)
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
def weigh_rows(_: Any, image: Any, at: Any, count: Any, rows: Any, taps: Any) -> Any:
    """Return a strip of up to `WORD` pixels: Σ ``taps[k] · image[rows[k], at + c]``."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pixels, first, length, row_list, tap_list = args
        stride = builder.extract_value(context.make_array(image)(context, builder, pixels).shape, 1)
        total = cgutils.alloca_once_value(builder, ir.Constant(_STRIP, None))
        tap_count = context.make_array(taps)(context, builder, tap_list).nitems
        with builder.if_else(builder.icmp_signed(">=", length, _INT64(WORD))) as branches:
            for branch, limit in zip(branches, (_INT64(WORD), length), strict=True):
                with branch, cgutils.for_range(builder, tap_count) as loop:
                    row = builder.load(_address(context, builder, rows, row_list, loop.index))
                    place = builder.add(first, builder.mul(row, stride))
                    values, _ = _load(context, builder, image, pixels, place, limit, WORD)
                    if image.dtype != types.float32:  # Signed conversion is the quicker.
                        whole = builder.zext(values, ir.VectorType(_INT32, WORD))
                        values = builder.sitofp(whole, _STRIP)
                    tap = _address(context, builder, taps, tap_list, loop.index)
                    _add_weighted(builder, total, values, tap)
        return builder.load(total)

    fits = any(_is_flat(image, kind) for kind in (types.uint8, types.uint16, types.float32))
    fits &= _is_flat(taps, types.float32) and _is_flat(rows, types.int64)
    return (_strip(image, types.int64, types.int64, rows, taps), build) if fits else None


@intrinsic
def weigh_line(_: Any, line: Any, at: Any, taps: Any) -> Any:
    """Return the strip Σ ``taps[k] · line[at + k + c]``. It reads up to `LANES` pixels too many.

    With AVX-512 nearly every load would straddle two cache lines and cost double, so one load is
    shifted for many taps. Narrower processors lack the registers for that, and load anew.
    """

    def load_anew(context: Any, builder: Any, args: Any, total: Any, tap_count: Any) -> None:
        with cgutils.for_range(builder, tap_count) as loop:
            place = builder.add(args[1], loop.index)
            values = builder.load(_address(context, builder, line, args[0], place, WORD), align=4)
            tap = _address(context, builder, taps, args[2], loop.index)
            _add_weighted(builder, total, values, tap)

    def shift_loads(context: Any, builder: Any, args: Any, total: Any, tap_count: Any) -> None:
        with cgutils.for_range_slice(builder, _INT64(0), tap_count, _INT64(LANES)) as (first, _):
            start = _address(context, builder, line, args[0], builder.add(args[1], first), LANES)
            places = (builder.gep(start, [_INT64(part)]) for part in range(WORD // LANES + 1))
            parts = [builder.load(place, align=4) for place in places]
            with ExitStack() as nested:
                for shift in range(LANES):
                    k = builder.add(first, _INT64(shift))
                    nested.enter_context(builder.if_then(builder.icmp_signed("<", k, tap_count)))
                    tap = _address(context, builder, taps, args[2], k)
                    _add_weighted(builder, total, _shifted(builder, parts, shift), tap)

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        total = cgutils.alloca_once_value(builder, ir.Constant(_STRIP, None))
        tap_count = context.make_array(taps)(context, builder, args[2]).nitems
        is_wide = "+avx512f" in context.codegen().magic_tuple()[2]
        (shift_loads if is_wide else load_anew)(context, builder, args, total, tap_count)
        return builder.load(total)

    fits = _is_flat(line, types.float32) and _is_flat(taps, types.float32)
    return (_strip(line, types.int64, taps), build) if fits else None


def _shifted(builder: Any, parts: list[Any], shift: int) -> Any:
    """Return the strip from lane ``shift`` on. LLVM is slow with one shuffle of all the parts."""
    order, both = range(shift, shift + LANES), range(2 * LANES)
    a, b, c, d = (shuffle(builder, low, high, order) for low, high in pairwise(parts))
    return shuffle(builder, shuffle(builder, a, b, both), shuffle(builder, c, d, both), range(WORD))


def _add_weighted(builder: Any, total: Any, values: Any, tap: Any) -> None:
    terms = values, repeat(builder, builder.load(tap), WORD), builder.load(total)
    builder.store(call(builder, f"llvm.fmuladd.v{WORD}f32", _STRIP, *terms), total)


@intrinsic
def store_strip(_: Any, pixels: Any, at: Any, strip: Any, subtract: Any) -> Any:
    """Write a strip, or with ``subtract`` the strip minus what is there already."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _address(context, builder, pixels, args[0], args[1], WORD)
        with builder.if_else(args[3]) as (subtracting, plain):
            with subtracting:
                builder.store(builder.fsub(args[2], builder.load(address, align=4)), address, 4)
            with plain:
                builder.store(args[2], address, 4)
        return context.get_dummy_value()

    signature = types.none(pixels, types.int64, _strip, types.boolean)
    return (signature, build) if _is_flat(pixels, types.float32) else None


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
        item_bytes = context.get_abi_sizeof(context.get_data_type(array.dtype))
        for offset in range(0, WORD * item_bytes, 64):
            line = builder.gep(first, [_INT64(offset)])
            call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _INT32(0), _INT32(2), _INT32(1))
        return context.get_dummy_value()

    return types.none(array, types.int64), build
