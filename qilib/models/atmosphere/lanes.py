"""Short rows of numbers that compiled code keeps in registers, and adds or multiplies at once.

Numba would do that only for long loops. LLVM splits each row into the vectors that a processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # compiled code calls these without their first argument


class Lanes(types.Type):
    """The compiler's type for ``count`` numbers of one ``dtype``."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, lanes.count))


def _address(context: Any, builder: Any, array: Any, values: Any, lanes: Lanes) -> Any:
    first = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
    return builder.bitcast(first, context.get_value_type(lanes).as_pointer())


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, start: Any, count: Any) -> Any:
    """Return a constant ``count`` of numbers from place ``start`` in memory on, unchecked."""
    lanes = Lanes(array.dtype, count.literal_value)

    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values, lanes), align=4)

    return lanes(array, types.intp, count), code


@intrinsic
def store(typing: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Undo `load`."""

    def code(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values, lanes), align=4)

    return types.void(array, types.intp, Lanes(array.dtype, lanes.count)), code


@intrinsic
def prefetch(typing: Any, array: Any, start: Any) -> Any:
    """Ask for the cache line at a place that will soon be read. It need not exist."""

    def code(context: Any, builder: Any, _: Any, values: Any) -> None:
        line, whole = (
            _address(context, builder, array, values, Lanes(types.int8, 1)),
            ir.IntType(32),
        )
        kind = ir.FunctionType(ir.VoidType(), [line.type, whole, whole, whole])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [line, whole(0), whole(2), whole(1)])  # to be read, soon, as data

    return types.void(array, types.intp), code


@intrinsic(prefer_literal=True)
def repeated(typing: Any, number: Any, count: Any) -> Any:
    """Return a number in every lane."""
    lanes = Lanes(number, count.literal_value)

    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        empty, zero = context.get_value_type(lanes)(None), ir.IntType(32)(0)
        first = builder.insert_element(empty, values[0], zero)
        return builder.shuffle_vector(first, empty, ir.VectorType(zero.type, lanes.count)(None))

    return lanes(number, count), code


def _define(operation: Callable, instruction: str) -> None:
    @intrinsic
    def on_lanes(typing: Any, a: Any, b: Any) -> Any:
        def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=["contract"])

        return a(a, a), code

    def apply(a: Any, b: Any) -> Any:
        return on_lanes(a, b)

    @overload(operation)
    def choose(a: Any, b: Any) -> Any:
        return apply if isinstance(a, Lanes) else None


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
