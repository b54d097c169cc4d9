"""Several numbers as one value inside ``@kernel`` functions: eight in float64, or 64 in float32.

With this type a kernel says what goes side by side and in which order it is summed, and LLVM maps that to whichever
vector unit the processor has. `load` and `store` check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8
WIDTH_32 = 64
Lanes = Any

_INDEX = ir.IntType(32)
# Numba's annotations would have callers pass the typing context too.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic


class _LanesType(types.Type):
    def __init__(self, number: types.Float) -> None:
        self.number = number
        single = number == types.float32
        self.vector = (
            ir.VectorType(ir.FloatType(), WIDTH_32) if single else ir.VectorType(ir.DoubleType(), WIDTH)
        )
        super().__init__(name=f"Lanes({number})")


_LANES = {number: _LanesType(number) for number in (types.float32, types.float64)}


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    type_callable(function)(lambda _: lambda a, b: a if a == b and isinstance(a, _LanesType) else None)
    lower_builtin(function, _LanesType, _LanesType)(
        lambda _, builder, __, args: getattr(builder, instruction)(*args, flags=("contract",))
    )


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, args[0])
    return builder.bitcast(builder.gep(array.data, [args[1]]), _LANES[kind.dtype].vector.as_pointer())


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype in _LANES and array.layout == "C"


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """The lanes from the flat position `at` of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=array.dtype.bitwidth // 8)

    return (_LANES[array.dtype](array, types.intp), emit) if _is_flat(array) else None


@intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    """Write the lanes from the flat position `at` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=array.dtype.bitwidth // 8)

    return (types.void(array, types.intp, _LANES[array.dtype]), emit) if _is_flat(array) else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """`value` in every lane: of float32 if it is one, else of float64."""
    lanes = _LANES.get(value, _LANES[types.float64])

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(lanes.vector, ir.Undefined), args[0], _INDEX(0))
        return _shuffle(builder, first, [0] * lanes.vector.count)

    return lanes(lanes.number), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, distance = args[0], value.vector.count
        while distance := distance // 2:
            order = [lane ^ distance for lane in range(value.vector.count)]
            vector = builder.fadd(vector, _shuffle(builder, vector, order))
        return builder.extract_element(vector, _INDEX(0))

    return value.number(value), emit


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then` where ``a < b``; `otherwise` elsewhere, also where either is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return a(a, a, a, a), emit


@intrinsic
def absolute(_: Any, value: Any) -> Any:
    """The absolute value of each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = value.vector, f"llvm.fabs.v{value.vector.count}f{value.number.bitwidth}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), args
        )

    return value(value), emit
