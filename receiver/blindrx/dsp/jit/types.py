"""The annotations from which kernels take their types, and the one way to declare a kernel's state.

Scalars that a kernel changes go in a `Record`. Arrays and records that travel together go in a NamedTuple.
Both are described by their annotations alone. An array's name gives its dtype, as NumPy spells it, and its
number of dimensions.
"""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Self, cast, get_args, get_type_hints

import numba
import numpy as np
from numba.extending import intrinsic

from blindrx.arrays import Array, Floats, Samples

if TYPE_CHECKING:
    _Void = object  # so that a misspelt field is an error
else:
    _Void = np.void

_SCALARS = {int: np.int64, float: np.float64, complex: np.complex128, bool: np.bool_}


class Of(NamedTuple):
    """Marks an annotation as a C-contiguous, aligned and writable array."""

    dtype: Any
    dimensions: int = 1


C8_1D = Annotated[Samples, Of(np.complex64)]
C8_2D = Annotated[Samples, Of(np.complex64, 2)]
C8_3D = Annotated[Samples, Of(np.complex64, 3)]
C16_1D = Annotated[Array, Of(np.complex128)]
C16_2D = Annotated[Array, Of(np.complex128, 2)]
F4_1D = Annotated[Floats, Of(np.float32)]
F4_2D = Annotated[Floats, Of(np.float32, 2)]
F8_1D = Annotated[Array, Of(np.float64)]
F8_2D = Annotated[Array, Of(np.float64, 2)]
I8_1D = Annotated[Array, Of(np.int64)]
I8_2D = Annotated[Array, Of(np.int64, 2)]
U1_1D = Annotated[Array, Of(np.uint8)]


class Record(_Void):
    """Fields of type int, float, complex or bool, which kernels and Python both change in place."""

    fields: ClassVar[np.dtype[Any]]
    _zeros: ClassVar[dict[str, int]]

    def __init_subclass__(cls) -> None:
        own = [(name, _SCALARS[kind]) for name, kind in cls.__annotations__.items()]
        cls.fields = np.dtype((cls, np.dtype(own, align=True)))
        cls._zeros = dict.fromkeys(cls.__annotations__, 0)
        for name, kind in cls.__annotations__.items():
            setattr(cls, name, _field(name, kind))

    @classmethod
    def new(cls, **values: Any) -> Self:
        """Fields that are not given are zero."""
        return cast(Self, np.array([tuple((cls._zeros | values).values())], cls.fields)[0])

    if TYPE_CHECKING:

        def item(self) -> tuple[Any, ...]: ...

    def copied(self) -> Self:
        return cast(Self, np.array([self], self.fields)[0])


def _field(name: str, kind: type) -> property:
    return property(lambda record: kind(record[name]), lambda record, value: record.__setitem__(name, value))


def _assign(_context: Any, target: Any, source: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        builder.store(builder.load(values[1]), values[0])
        return context.get_dummy_value()

    return (numba.none(target, source), generate) if target == source else None


assign = intrinsic(_assign)
"""assign(target, source) copies a record, inside a kernel."""


def _clear(_context: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        builder.store(values[0].type.pointee(None), values[0])
        return context.get_dummy_value()

    return numba.none(record), generate


clear = intrinsic(_clear)
"""clear(record) sets all its fields to zero."""


def numba_type(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return numba.from_dtype(_SCALARS[annotation])
    if not isinstance(annotation, type):
        dtype, dimensions = get_args(annotation)[1]
        return numba.types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C")
    if issubclass(annotation, Record):
        return numba.from_dtype(annotation.fields)
    return numba.types.BaseTuple.from_types(types_of(annotation), annotation)


def types_of(annotated: Any) -> tuple[Any, ...]:
    """Of a function's arguments, or of a NamedTuple's fields."""
    hints = get_type_hints(annotated, include_extras=True)
    return tuple(numba_type(hint) for name, hint in hints.items() if name != "return")
