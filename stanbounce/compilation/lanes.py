"""Four floats at a time, as one value that compiled code can do arithmetic on.

LLVM vectorises a loop only if it writes to few arrays, and at ten dimensions its checks and leftovers cost
more than the work. A loop over `range(0, size, LANES)` needs neither, and may do any amount at each step.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from stanbounce.compilation.arrays import part_of

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LANE = ir.IntType(32)
_ARITHMETIC = {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
}


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


lanes_type = _Lanes()
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def padded(size: int) -> int:
    return -(-size // LANES) * LANES


def _in_every_lane(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, LANES)(None))


def _define_arithmetic(instruction: str, function: Any) -> None:
    """Between lanes, or between lanes and a float."""
    operands = [(lanes_type, lanes_type), (lanes_type, types.float64), (types.float64, lanes_type)]

    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(
            *(_in_every_lane(builder, v) for v in values), flags=["contract"]
        )

    type_callable(function)(lambda _context: lambda a, b: lanes_type if (a, b) in operands else None)
    for pair in operands:
        lower_builtin(function, *pair)(generate)


for _instruction, _functions in _ARITHMETIC.items():
    for _function in _functions:
        _define_arithmetic(_instruction, _function)


def _is_floats(kind: Any, axes: int) -> bool:
    wanted = types.float64, axes, "C"
    return isinstance(kind, types.Array) and (kind.dtype, kind.ndim, kind.layout) == wanted


def _address(context: Any, builder: Any, kind: Any, array: Any, *index: Any) -> Any:
    offset = index[-1]
    if len(index) == 2:
        offset = builder.add(
            builder.mul(index[0], part_of(context, builder, kind, array, "shape", 1)), offset
        )
    return builder.gep(part_of(context, builder, kind, array, "data"), [offset])


def _whole(builder: Any, address: Any) -> Any:
    return builder.bitcast(address, _VECTOR.as_pointer())


def _load(_context: Any, table: Any, row: Any, column: Any) -> Any:
    """From a matrix whose rows are `padded`."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.load(_whole(builder, _address(context, builder, table, *values)), align=8)

    return (lanes_type(table, types.intp, types.intp), generate) if _is_floats(table, 2) else None


def _store(_context: Any, table: Any, row: Any, column: Any, lanes: Any) -> Any:
    """To a matrix whose rows are `padded`."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        builder.store(values[3], _whole(builder, _address(context, builder, table, *values[:3])), align=8)

    return (types.none(table, types.intp, types.intp, lanes_type), generate) if _is_floats(table, 2) else None


def _take_whole(_context: Any, vector: Any, start: Any) -> Any:
    """From a vector that is known to go on for all of the lanes. It need not be contiguous."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        if vector.layout == "C":
            return builder.load(_whole(builder, _address(context, builder, vector, *values)), align=8)
        (array, first), found = values, _VECTOR(None)
        data = part_of(context, builder, vector, array, "data")
        stride = part_of(context, builder, vector, array, "strides", 0)
        for lane in range(LANES):
            offset = builder.mul(builder.add(first, first.type(lane)), stride)
            place = cgutils.pointer_add(builder, data, offset)
            found = builder.insert_element(found, builder.load(place), _LANE(lane))
        return found

    suits = isinstance(vector, types.Array) and _is_floats(vector.copy(layout="C"), 1)
    return (lanes_type(vector, types.intp), generate) if suits else None


def _put_whole(_context: Any, vector: Any, start: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        builder.store(values[2], _whole(builder, _address(context, builder, vector, *values[:2])), align=8)

    return (types.none(vector, types.intp, lanes_type), generate) if _is_floats(vector, 1) else None


def _whole_or_by_lane(builder: Any, left: Any, whole: Any, one: Any) -> None:
    """Generate `whole()` if enough elements are `left`, and otherwise `one(lane)` for each that is.

    A masked instruction would do, but a load could not then take its value from a store still under way.
    """
    with builder.if_else(builder.icmp_signed(">=", left, left.type(LANES))) as (enough, too_few):
        with enough:
            whole()
        with too_few:
            one(0)
            for lane in range(1, LANES - 1):
                with builder.if_then(builder.icmp_signed(">", left, left.type(lane))):
                    one(lane)


def _take(_context: Any, vector: Any, start: Any) -> Any:
    """From any place within a vector. Lanes beyond its end are 0."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        address, found = _address(context, builder, vector, *values), cgutils.alloca_once(builder, _VECTOR)

        def one(lane: int) -> None:
            value = builder.load(builder.gep(address, [_LANE(lane)]))
            earlier = builder.load(found) if lane else _VECTOR(None)
            builder.store(builder.insert_element(earlier, value, _LANE(lane)), found)

        def whole() -> None:
            builder.store(builder.load(_whole(builder, address), align=8), found)

        left = builder.sub(part_of(context, builder, vector, values[0], "shape", 0), values[1])
        _whole_or_by_lane(builder, left, whole, one)
        return builder.load(found)

    return (lanes_type(vector, types.intp), generate) if _is_floats(vector, 1) else None


def _put(_context: Any, vector: Any, start: Any, lanes: Any) -> Any:
    """At any place within a vector. Lanes beyond its end are dropped."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        address = _address(context, builder, vector, *values[:2])

        def one(lane: int) -> None:
            builder.store(
                builder.extract_element(values[2], _LANE(lane)), builder.gep(address, [_LANE(lane)])
            )

        def whole() -> None:
            builder.store(values[2], _whole(builder, address), align=8)

        left = builder.sub(part_of(context, builder, vector, values[0], "shape", 0), values[1])
        _whole_or_by_lane(builder, left, whole, one)

    return (types.none(vector, types.intp, lanes_type), generate) if _is_floats(vector, 1) else None


def _repeated(_context: Any, value: Any) -> Any:
    return lanes_type(types.float64), lambda _context, builder, _, values: _in_every_lane(builder, values[0])


def _square_root(_context: Any, lanes: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR])
        root = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.sqrt.v{LANES}f64")
        return builder.call(root, values)

    return lanes_type(lanes_type), generate


def _add_up(_context: Any, lanes: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        total, distance = values[0], LANES // 2
        while distance:
            partners = ir.VectorType(_LANE, LANES)([lane ^ distance for lane in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
            distance //= 2
        return builder.extract_element(total, _LANE(0))

    return types.float64(lanes_type), generate


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
take_whole: Any = intrinsic(_take_whole)
put_whole: Any = intrinsic(_put_whole)
take: Any = intrinsic(_take)
put: Any = intrinsic(_put)
repeated: Any = intrinsic(_repeated)
square_root: Any = intrinsic(_square_root)
add_up: Any = intrinsic(_add_up)
