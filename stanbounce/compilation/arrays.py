"""Arrays in compiled code that are made from an address, and do not own their memory."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.np.numpy_support import as_dtype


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
