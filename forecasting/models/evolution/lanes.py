"""Vectors of float32 for ``@kernel`` functions, as values that live in registers.

They are LLVM's own vector type, which it maps onto whatever the processor has: AVX-512, AVX2, NEON or plain
scalars. Unlike a loop that the compiler vectorises, they fix the order of every sum, so that two routes to the same
number round alike.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, register_model

LANES = 64

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _Lanes()


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and the code of `emit` on vectors. A number stands for itself in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def spread(value: Any, kind: Any) -> Any:
            number = context.cast(builder, value, kind, types.float32)
            return _pick(
                builder, builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0)), [0] * LANES
            )

        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(value if kind == _lanes else spread(value, kind) for value, kind in pairs))

    return _lanes(*kinds), generate


def _call(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
        return builder.call(get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), values)

    return emit


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """`LANES` values of a contiguous float32 array, from the flat index `start`, which is not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4, typ=_VECTOR)

    return (_lanes(array, types.intp), generate) if array.dtype == types.float32 else None


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return (types.none(array, types.intp, _lanes), generate) if array.dtype == types.float32 else None


@intrinsic
def fill(_: Any, number: Any) -> Any:
    """`number` in every lane."""
    return _lanewise(lambda builder, vector: vector, number)


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    """``a + b``."""
    return _lanewise(ir.IRBuilder.fadd, a, b)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    """``a * b``."""
    return _lanewise(ir.IRBuilder.fmul, a, b)


@intrinsic
def divide(_: Any, a: Any, b: Any) -> Any:
    """``a / b``."""
    return _lanewise(ir.IRBuilder.fdiv, a, b)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, fused where the processor can."""
    return _lanewise(_call("fmuladd"), a, b, c)


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    """``abs(a)``."""
    return _lanewise(_call("fabs"), a)


@intrinsic
def clip(_: Any, a: Any, low: Any, high: Any) -> Any:
    """`a` within the limits. NaN stays NaN."""

    def emit(builder: Any, a: Any, low: Any, high: Any) -> Any:
        a = builder.select(builder.fcmp_ordered(">", low, a), low, a)
        return builder.select(builder.fcmp_ordered("<", high, a), high, a)

    return _lanewise(emit, a, low, high)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes, by halves."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rest, width = values[0], LANES
        while width := width // 2:
            lanes = list(range(2 * width))
            rest = builder.fadd(_pick(builder, rest, lanes[:width]), _pick(builder, rest, lanes[width:]))
        return builder.extract_element(rest, _INDEX(0))

    return types.float32(_lanes), generate
