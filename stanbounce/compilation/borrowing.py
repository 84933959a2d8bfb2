"""Records that compiled code passes by address.

Numba passes a named tuple word by word, and an array is seven words. So each call that handed on the system
and its workspace would move hundreds of them, and take far longer to compile than its arithmetic does.
"""

import hashlib
from functools import reduce
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from stanbounce.compilation.arrays import HEADER_IS_KNOWN, array_at, array_of_object, part_of

_Record = TypeVar("_Record", bound=type)
_ADDRESS = ir.IntType(8).as_pointer()
_PARTS = ("data", "shape")  # All that is stored of a contiguous array. The rest follows from them.


def _is_contiguous(kind: Any) -> bool:
    return type(kind) is types.Array and kind.layout == "C" and kind.ndim > 0


def _is_large(kind: Any) -> bool:
    """A record of numbers alone stays a value, which can be sliced and returned."""
    return isinstance(kind, types.BaseNamedTuple) and not all(
        isinstance(field, types.Number | types.Boolean) for field in getattr(kind, "types", ())
    )


class Borrowed(types.Type):
    """The address of a record's fields. A record among them lies inside it, and is read as `Borrowed` too."""

    def __init__(self, instance_class: type, fields: dict[str, Any]) -> None:
        self.instance_class, self.fields = instance_class, fields
        # The name is repeated in that of every function that takes the record, so it is kept short.
        digest = hashlib.sha256(repr(self.key).encode()).hexdigest()[:8]
        super().__init__(f"Borrowed{self.instance_class.__name__}{digest}")

    @property
    def key(self) -> Any:
        return self.instance_class, tuple(self.fields.values())


def _borrowed_type(record: Any) -> Borrowed:
    kinds = [_borrowed_type(kind) if _is_large(kind) else kind for kind in record]
    return Borrowed(record.instance_class, dict(zip(record.fields, kinds, strict=True)))


@register_model(Borrowed)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Borrowed) -> None:
        super().__init__(manager, kind, _ADDRESS)
        self.stored = ir.LiteralStructType([self._stored(manager, field) for field in kind.fields.values()])

    @staticmethod
    def _stored(manager: Any, kind: Any) -> Any:
        if _is_contiguous(kind):
            parts = map(manager[kind].get_member_fe_type, _PARTS)
            return ir.LiteralStructType([manager[part].get_value_type() for part in parts])
        return manager[kind].stored if isinstance(kind, Borrowed) else manager[kind].get_value_type()

    def from_argument(self, builder: Any, value: Any) -> Any:
        # Nothing writes to a record once it is made. Told so, LLVM need not reload its fields in a loop.
        if isinstance(value, ir.Argument):
            value.add_attribute("noalias")
        return value


@infer_getattr
class _Fields(AttributeTemplate):
    key = Borrowed

    def generic_resolve(self, kind: Borrowed, name: str) -> Any:  # type: ignore[override]
        return kind.fields.get(name)


@lower_getattr_generic(Borrowed)
def _read(context: Any, builder: Any, kind: Borrowed, address: Any, name: str) -> Any:
    field, stored = kind.fields[name], context.data_model_manager[kind].stored
    record = builder.bitcast(address, stored.as_pointer())
    place = cgutils.gep_inbounds(builder, record, 0, list(kind.fields).index(name))
    if isinstance(field, Borrowed):
        return builder.bitcast(place, _ADDRESS)
    value = builder.load(place)
    if not _is_contiguous(field):
        if context.enable_nrt:
            context.nrt.incref(builder, field, value)
        return value
    shape = [builder.extract_value(value, [1, axis]) for axis in range(field.ndim)]
    return array_at(context, builder, field, builder.extract_value(value, 0), shape)


def _reserve(builder: Any, stored: Any) -> Any:
    with builder.goto_entry_block():
        return builder.alloca(stored)


def _write(context: Any, builder: Any, kind: Any, value: Any, place: Any) -> None:
    if isinstance(kind, Borrowed):
        size = ir.IntType(64)(context.get_abi_sizeof(place.type.pointee))
        cgutils.raw_memcpy(builder, place, value, size, 1)
    elif _is_large(kind):
        for k, field in enumerate(kind):
            member = builder.extract_value(value, k)
            _write(context, builder, field, member, cgutils.gep_inbounds(builder, place, 0, k))
    elif _is_contiguous(kind):
        for k, name in enumerate(_PARTS):
            part = part_of(context, builder, kind, value, name)
            builder.store(part, cgutils.gep_inbounds(builder, place, 0, k))
    else:
        builder.store(value, place)


def _borrowed(_context: Any, record: Any) -> Any:
    """The record, for compiled code that only reads its fields by name and passes it on.

    It lies on the stack. So it lasts until the function that made it returns, or reaches that line again, and
    it keeps none of its arrays alive.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _reserve(builder, context.data_model_manager[signature.return_type].stored)
        _write(context, builder, record, values[0], place)
        return builder.bitcast(place, _ADDRESS)

    return _borrowed_type(record)(record), generate


borrowed: Any = intrinsic(_borrowed)


def by_address(record: _Record) -> _Record:
    """Have a named tuple's instances reach compiled code from Python as if `borrowed`."""

    @typeof_impl.register(record)
    def typeof(value: Any, context: Any) -> Any:
        fields = [typeof_impl(field, context) for field in value]
        return None if None in fields else _borrowed_type(types.NamedTuple(fields, record))

    return record


@unbox(Borrowed)
def _from_python(kind: Borrowed, record: Any, c: Any) -> Any:
    """The record keeps its arrays alive. Numba unboxes the rest, which is released when the call ends."""
    builder, unboxed = c.builder, []

    def fill(kind: Borrowed, record: Any, place: Any) -> None:
        for k, field in enumerate(kind.fields.values()):
            item, slot = c.pyapi.tuple_getitem(record, k), cgutils.gep_inbounds(builder, place, 0, k)
            if isinstance(field, Borrowed):
                fill(field, item, slot)
            elif HEADER_IS_KNOWN and _is_contiguous(field):
                _write(c.context, builder, field, array_of_object(c.context, builder, field, item), slot)
            else:
                unboxed.append((field, native := c.unbox(field, item)))
                _write(c.context, builder, field, native.value, slot)

    def release() -> None:
        for field, native in unboxed:
            if native.cleanup:
                native.cleanup()
            if c.context.enable_nrt:
                c.context.nrt.decref(builder, field, native.value)

    place = _reserve(builder, c.context.data_model_manager[kind].stored)
    fill(kind, record, place)
    failed = reduce(builder.or_, (native.is_error for _, native in unboxed), cgutils.false_bit)
    return NativeValue(builder.bitcast(place, _ADDRESS), failed, release)
