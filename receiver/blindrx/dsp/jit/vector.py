"""An explicit vector of 16 float32 for kernels: 16 real numbers, or 8 complex ones as I, Q, I, Q...

It lowers to generic LLVM vectors, so it is one AVX-512 register, two of AVX2, or four of SSE or NEON.
Vectors have `+ - * /` among themselves, and `a * b + c` fuses where the processor can. The functions
here run only inside kernels, and `load` and `store` check no bounds.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
Vector = Any
"""The annotation for a vector inside a kernel."""

WIDE = "+avx512f" in (codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES)
"""Whether the registers hold 32 vectors, and not 8 or fewer.

A loop then needs eight running sums to keep the multipliers busy. Otherwise four do, and eight would spill
to memory and halve its speed. Kernels test this constant, and the branch not taken is never compiled.
"""

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_VECTOR, _WHOLE = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INDEX, LANES)
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_FLAGS = ("contract", "nsz")


class _VectorType(types.Type):  # type: ignore[misc]
    pass


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


register_model(_VectorType)(_VectorModel)
_V = _VectorType("float32x16")


def _operation(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Makes a kernel function from `emit(builder, *values)`, which writes its LLVM instructions."""

    def typer(_context: Any, given: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            items = zip(cgutils.unpack_tuple(builder, values[0]), given, arguments, strict=True)
            return emit(builder, *(context.cast(builder, *item) for item in items))

        return result(types.StarArgTuple.from_types(given)), generate

    def operation(context: Any, *given: Any) -> Any:
        return typer(context, given) if len(given) == len(arguments) else None

    return intrinsic(operation)


def _shuffle(builder: Any, a: Any, b: Any, lanes: Iterable[int]) -> Any:
    mask = list(lanes)
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(mask)), mask))


def _llvm(name: str, flags: tuple[str, ...] = ()) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        shape = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v16f32")
        return builder.call(function, values, fastmath=flags)

    return emit


def _inverse_sqrt(builder: Any, a: Any) -> Any:
    """The flags let the processor refine an estimate, which takes half as long as a root and a division."""
    flags = (*_FLAGS, "arcp", "afn", "ninf", "reassoc")
    return builder.fdiv(_VECTOR([1.0] * LANES), _llvm("sqrt", flags)(builder, a), flags=flags)


def _repeat(builder: Any, *scalars: Any) -> Any:
    vector = ir.Constant(_VECTOR, None)
    for lane, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _INDEX(lane))
    return _shuffle(builder, vector, vector, (lane % len(scalars) for lane in range(LANES)))


def _fold(builder: Any, vector: Any, width: int, combine: Callable[..., Any]) -> list[Any]:
    """Combines halves until `width` lanes are left."""
    while (half := vector.type.count // 2) >= width:
        low, high = (_shuffle(builder, vector, vector, range(at, at + half)) for at in (0, half))
        vector = combine(builder, low, high)
    return [builder.extract_element(vector, _INDEX(lane)) for lane in range(width)]


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=_FLAGS)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


_SWAP = [lane ^ 1 for lane in range(LANES)]
_REALS = [lane & ~1 for lane in range(LANES)]
_IMAGS = [lane | 1 for lane in range(LANES)]
_PAIRS = [[4 * (lane // 2) + lane % 2 + odd for lane in range(LANES)] for odd in (0, 2)]


def _blend(builder: Any, a: Any, b: Any, subtract_first: bool) -> Any:
    """a - b in one lane of each pair and a + b in the other, which x86 does in one instruction."""
    both = [builder.fsub(a, b, flags=_FLAGS), _add(builder, a, b)]
    first, second = both if subtract_first else both[::-1]
    return _shuffle(builder, first, second, (lane + LANES * (lane % 2) for lane in range(LANES)))


def _product(conjugate: bool) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        straight = builder.fmul(a, _shuffle(builder, b, b, _REALS), flags=_FLAGS)
        crossed = builder.fmul(_shuffle(builder, a, a, _SWAP), _shuffle(builder, b, b, _IMAGS))
        return _blend(builder, straight, crossed, subtract_first=not conjugate)

    return emit


def _power(builder: Any, a: Any) -> Any:
    squares = builder.fmul(a, a)
    return _add(builder, squares, _shuffle(builder, squares, squares, _SWAP))


def _ldexp(builder: Any, a: Any, octaves: Any) -> Any:
    shifted = builder.shl(builder.fptosi(octaves, _WHOLE), _WHOLE([_MANTISSA_BITS] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(a, _WHOLE), shifted), _VECTOR)


def _exponent(builder: Any, a: Any) -> Any:
    biased = builder.lshr(builder.bitcast(a, _WHOLE), _WHOLE([_MANTISSA_BITS] * LANES))
    return builder.sitofp(builder.sub(biased, _WHOLE([_EXPONENT_BIAS] * LANES)), _VECTOR)


def _equal(builder: Any, a: Any, b: Any) -> Any:
    differences = builder.bitcast(builder.fcmp_unordered("!=", a, b), ir.IntType(LANES))
    return builder.icmp_unsigned("==", differences, differences.type(0))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    if isinstance(index_type, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True))
    else:
        given = [(values[1], index_type)]
    offset, *rest = (context.cast(builder, value, kind, types.intp) for value, kind in given)
    for size, index in zip(cgutils.unpack_tuple(builder, array.shape)[1:], rest, strict=False):
        offset = builder.add(builder.mul(offset, size), index)
    return builder.bitcast(builder.gep(array.data, [offset]), _VECTOR.as_pointer())


def _addressable(array: Any, index: Any) -> bool:
    fits = not isinstance(index, types.BaseTuple) or len(index) == array.ndim
    return bool(array.layout == "C" and array.dtype in (types.float32, types.complex64) and fits)


def _load(_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4, typ=_VECTOR)

    return (_V(array, index), generate) if _addressable(array, index) else None


def _store(_context: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, _V), generate) if _addressable(array, index) else None


def _prefetch(_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # to read, soon, as data
        return context.get_dummy_value()

    return (types.none(array, index), generate) if _addressable(array, index) else None


def _define_operator(instruction: str, *functions: Any) -> None:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=_FLAGS)

    for function in functions:
        type_callable(function)(lambda _context: lambda a, b: _V if a == b == _V else None)
        lower_builtin(function, _VectorType, _VectorType)(lower)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv, operator.itruediv)


def shuffler(lanes: Iterable[int]) -> Any:
    """Makes a kernel function f(a, b) whose lanes are picked from a (0 to 15) and b (16 to 31)."""
    mask = list(lanes)
    return _operation(_V, (_V, _V), lambda builder, a, b: _shuffle(builder, a, b, mask))


def permuter(lanes: Iterable[int]) -> Any:
    """Makes a kernel function f(a) whose lanes are picked from a."""
    mask = list(lanes)
    return _operation(_V, (_V,), lambda builder, a: _shuffle(builder, a, a, mask))


load = intrinsic(_load)
"""load(array, index): from float32 or complex64. The index is a tuple, or counts through the flat array."""
store = intrinsic(_store)
"""store(array, index, vector)."""
prefetch = intrinsic(_prefetch)
"""prefetch(array, index) brings a vector into the cache. Any index is safe."""

zeros = _operation(_V, (), lambda _builder: ir.Constant(_VECTOR, None))
splat = _operation(_V, (types.float32,), _repeat)
splat_complex = _operation(_V, (types.complex64,), lambda b, z: _repeat(b, *cgutils.unpack_tuple(b, z, 2)))

absolute, floor, nearest, sqrt = (_operation(_V, (_V,), _llvm(n)) for n in ("fabs", "floor", "rint", "sqrt"))
inverse_sqrt = _operation(_V, (_V,), _inverse_sqrt)
copysign = _operation(_V, (_V, _V), _llvm("copysign"))
ldexp, exponent = _operation(_V, (_V, _V), _ldexp), _operation(_V, (_V,), _exponent)
"""a·2ⁿ for whole n, and ⌊log₂ a⌋ for positive a."""
maximum = _operation(_V, (_V, _V), _larger)
"""maximum(a, b) and minimum(a, b) give b where either is NaN."""
minimum = _operation(_V, (_V, _V), _smaller)
where_less = _operation(_V, (_V,) * 4, lambda b, x, y, yes, no: b.select(b.fcmp_ordered("<", x, y), yes, no))
"""where_less(x, y, yes, no)."""
equal = _operation(types.boolean, (_V, _V), _equal)
"""Whether every lane is the same in both."""

total = _operation(types.float32, (_V,), lambda b, a: _fold(b, a, 1, _add)[0])
largest = _operation(types.float32, (_V,), lambda b, a: _fold(b, a, 1, _larger)[0])
complex_total = _operation(types.complex64, (_V,), lambda b, a: cgutils.pack_struct(b, _fold(b, a, 2, _add)))
lane = _operation(types.float32, (_V, types.intp), lambda b, a, index: b.extract_element(a, index))

swap, reals, imags = permuter(_SWAP), permuter(_REALS), permuter(_IMAGS)
"""For each complex number: (Q, I), (I, I) and (Q, Q)."""
multiply = _operation(_V, (_V, _V), _product(conjugate=False))
"""The complex product a·b."""
multiply_conjugate = _operation(_V, (_V, _V), _product(conjugate=True))
"""a·conj(b)."""
plus_j = _operation(_V, (_V, _V), lambda b, x, y: _blend(b, x, _shuffle(b, y, y, _SWAP), True))
"""a + j·b: joins the sums of x·Re(g) and of x·Im(g) into the sum of x·g."""
minus_j = _operation(_V, (_V, _V), lambda b, x, y: _blend(b, x, _shuffle(b, y, y, _SWAP), False))
"""a − j·b."""
power = _operation(_V, (_V,), _power)
"""|a|² in both lanes of each complex number."""

evens, odds = (shuffler(2 * n + odd for n in range(LANES)) for odd in (0, 1))
"""The even or odd lanes of a and then b: 16 real or imaginary parts."""
even_pairs, odd_pairs = map(shuffler, _PAIRS)
"""The even or odd complex numbers of a and then b."""
pair_sums = _operation(_V, (_V, _V), lambda b, x, y: _add(b, *(_shuffle(b, x, y, half) for half in _PAIRS)))
"""The sums of neighbouring complex numbers. Three rounds turn 8 vectors into the vector of their totals."""
zip_low, zip_high = (shuffler(at + n // 2 + LANES * (n % 2) for n in range(LANES)) for at in (0, 8))
"""The first or last 8 complex numbers, from 16 real parts in a and 16 imaginary parts in b."""
