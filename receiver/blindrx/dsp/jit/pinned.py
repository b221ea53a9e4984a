"""Hands a kernel its whole state as one small array.

At every call Numba inspects each array and record in a NamedTuple, which for a tracker's state takes longer
than a short chunk's maths. `pin` stores their addresses once. The Python owner must keep the tuple alive, and
pin it again whenever it replaces a member.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

from blindrx.arrays import Array
from blindrx.dsp.jit.types import numba_type

T = TypeVar("T")
_BYTES = 4096


def new_box() -> Array:
    return np.zeros(_BYTES // 8, np.int64)


def _address(context: Any, builder: Any, box_type: Any, box: Any, kind: Any) -> Any:
    native = context.get_value_type(kind)
    if context.get_abi_sizeof(native) > _BYTES:
        raise TypeError(f"{kind} does not fit in a box")
    return builder.bitcast(context.make_array(box_type)(context, builder, box).data, native.as_pointer())


def _pin(_context: Any, state: Any, box: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        builder.store(values[0], _address(context, builder, box, values[1], state))
        return context.get_dummy_value()

    return numba.none(state, box), generate


pin = intrinsic(_pin)
"""pin(state, box), inside an entry that does not allocate, and so counts no references."""


def unpinner(annotation: type[T]) -> Callable[[Array], T]:
    """What gives a kernel the state back from a box."""
    kind = numba_type(annotation)

    def unpin(_context: Any, box: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return builder.load(_address(context, builder, box, values[0], kind))

        return kind(box), generate

    return cast(Callable[[Array], T], intrinsic(unpin))
