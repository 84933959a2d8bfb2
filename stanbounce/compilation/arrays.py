"""Arrays in compiled code that are made from an address, and do not own their memory."""

import ctypes
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.np.numpy_support import as_dtype


class _Header(ctypes.Structure):
    """How NumPy's record of an array begins."""

    _fields_ = (
        ("python", ctypes.c_byte * object.__basicsize__),
        ("data", ctypes.c_size_t),
        ("axes", ctypes.c_int),
        ("shape", ctypes.POINTER(ctypes.c_int64)),
    )


def _is_header_known() -> bool:
    if sys.implementation.name != "cpython":
        return False
    header = _Header.from_address(id(view := np.zeros((4, 5))[1:]))
    return (header.data, header.axes) == (view.ctypes.data, 2) and header.shape[:2] == [3, 5]


HEADER_IS_KNOWN = _is_header_known()


def array_of_object(context: Any, builder: Any, kind: Any, item: Any) -> Any:
    """Generate a view of a C-contiguous Python array, in less code than unboxing takes."""

    def member(field: Any, pointer: Any) -> Any:
        place = builder.gep(builder.bitcast(item, ir.IntType(8).as_pointer()), [ir.IntType(32)(field.offset)])
        return builder.load(builder.bitcast(place, pointer.as_pointer()))

    data = member(_Header.data, context.get_data_type(kind.dtype).as_pointer())
    lengths = member(_Header.shape, ir.IntType(64).as_pointer())
    shape = [builder.load(builder.gep(lengths, [ir.IntType(32)(axis)])) for axis in range(kind.ndim)]
    return array_at(context, builder, kind, data, shape)


def array_at(context: Any, builder: Any, kind: Any, data: Any, shape: Sequence[Any]) -> Any:
    """Generate a C-contiguous array of the Numba type `kind`."""
    model, word = context.data_model_manager[kind], shape[0].type
    item = word(as_dtype(kind.dtype).itemsize)
    count, strides = shape[-1], [item]
    for length in reversed(shape[:-1]):
        strides.insert(0, builder.mul(count, item))
        count = builder.mul(count, length)
    array = ir.Constant(model.get_value_type(), None)
    for name, value in (("nitems", count), ("itemsize", item), ("data", data)):
        array = builder.insert_value(array, value, model.get_field_position(name))
    for name, values in (("shape", shape), ("strides", strides)):
        for axis, value in enumerate(values):
            array = builder.insert_value(array, value, [model.get_field_position(name), axis])
    return array


def part_of(context: Any, builder: Any, kind: Any, value: Any, name: str, *axis: int) -> Any:
    """Generate a member of an array, such as its `data` or its `shape` along an axis."""
    return builder.extract_value(value, [context.data_model_manager[kind].get_field_position(name), *axis])
