"""Shorter LLVM code for what inner functions are mostly made of: elements of arrays, and loops over ranges.

Numba copies a whole array record through the stack to reach one element, and gives most variables a place
there too. LLVM tidies all of that away, but writing it and tidying it were a third of the time to compile.
The meaning is unchanged, and anything else is left to Numba.
"""

from collections import defaultdict
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, config, ir, ir_utils
from numba.core.analysis import compute_cfg_from_blocks, compute_use_defs
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

from stanbounce.compilation.arrays import array_at, part_of

_config: Any = config
_REPLACED = "_find_singly_assigned_variable _cast_var delvar lower_getitem lower_setitem lower_expr"


def _reaches_directly(array: Any, index: Any) -> bool:
    """Whether `index` is whole numbers for the leading axes of a contiguous array of numbers."""
    indices: Any = index if isinstance(index, types.BaseTuple) else [index]
    return (
        type(array) is types.Array
        and array.layout == "C"
        and array.aligned
        and isinstance(array.dtype, types.Float | types.Integer)
        and 0 < len(indices) <= array.ndim
        and all(isinstance(kind, types.Integer) for kind in indices)
    )


def _without_interleaving(module: Any) -> Any:
    """A loop's description, which must begin with itself."""
    hint = module.add_metadata(["llvm.loop.interleave.count", llvm.IntType(32)(1)])
    loop = llvm.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, hint)
    return loop


def _assigned_before_every_use(blocks: Any, dominators: Any) -> set[str]:
    """The variables that need no place on the stack. Numba finds only those that stay in one block."""
    assigned, used = defaultdict(list), defaultdict(list)
    for label, names in compute_use_defs(blocks).usemap.items():
        for name in names:
            used[name].append(label)
        for assignment in blocks[label].find_insts(ir.Assign):
            assigned[assignment.target.name].append(label)
    return {
        name
        for name, (first, *others) in assigned.items()
        # Blocks are lowered in the order of their labels.
        if not others and all(first < label and first in dominators[label] for label in used[name])
    }


class _ShortLower(Lower):
    def init(self) -> None:
        super().init()
        dominators = compute_cfg_from_blocks(self.blocks).dominators()
        self._singly_assigned_vars |= _assigned_before_every_use(self.blocks, dominators)
        jumps = ((block.terminator, dominators[label]) for label, block in self.blocks.items())
        self._loop_ends = {id(jump) for jump, earlier in jumps if getattr(jump, "target", None) in earlier}

    def lower_inst(self, inst: Any) -> None:
        super().lower_inst(inst)
        # Interleaving pays only in a sum. Elsewhere it makes more code, which short vectors never reach.
        if id(inst) in self._loop_ends and "reassoc" not in self.flags.fastmath.flags:
            self.builder.block.terminator.set_metadata("llvm.loop", _without_interleaving(self.module))

    def delvar(self, name: str) -> None:
        """There are no references to release."""

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        kind = self.typeof(value.name)
        if not _reaches_directly(kind, self.typeof(index.name)):
            return super().lower_getitem(resty, expr, value, index, signature)
        place, shape = self._locate(value, index)
        context, builder, result = self.context, self.builder, signature.return_type
        found = array_at(context, builder, result, place, shape) if shape else builder.load(place)
        return context.cast(builder, found, result, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        kind, index = self.typeof(target_var.name), self.typeof(index_var.name)
        axes = len(index) if isinstance(index, types.BaseTuple) else 1
        if not (_reaches_directly(kind, index) and axes == kind.ndim):
            return super().lower_setitem(target_var, index_var, value_var, signature)
        value = self.context.cast(
            self.builder, self._cast_var(value_var, signature.args[2]), signature.args[2], kind.dtype
        )
        return self.builder.store(value, self._locate(target_var, index_var)[0])

    def _locate(self, array: Any, index: Any) -> tuple[Any, list[Any]]:
        """The address that an index reaches, and the lengths of the axes that it leaves."""
        context, builder, kind = self.context, self.builder, self.typeof(array.name)
        value, kinds, indices = self.loadvar(array.name), self.typeof(index.name), [self.loadvar(index.name)]
        if isinstance(kinds, types.BaseTuple):
            indices = cgutils.unpack_tuple(builder, indices[0], len(kinds))
        else:
            kinds = [kinds]
        shape = [part_of(context, builder, kind, value, "shape", axis) for axis in range(kind.ndim)]
        offset = None
        for axis, length in enumerate(shape):
            offset = offset if offset is None else builder.mul(offset, length)
            if axis < len(indices):
                along = self._from_start(indices[axis], kinds[axis], length)
                offset = along if offset is None else builder.add(offset, along)
        return builder.gep(part_of(context, builder, kind, value, "data"), [offset]), shape[len(indices) :]

    def _from_start(self, index: Any, kind: Any, length: Any) -> Any:
        """A negative index counts from the end."""
        builder = self.builder
        index = self.context.cast(builder, index, kind, types.intp)
        if not kind.signed or (isinstance(kind, types.IntegerLiteral) and kind.literal_value >= 0):
            return index
        return builder.select(
            builder.icmp_signed("<", index, index.type(0)), builder.add(index, length), index
        )

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op in ("pair_first", "pair_second") and isinstance(resty, types.Number | types.Boolean):
            return self.builder.extract_value(self.loadvar(expr.value.name), int(expr.op == "pair_second"))
        if self._called(expr) is range and resty == types.range_state64_type:
            return self._make_range(expr.args)
        if expr.op == "getiter" and (step := self._step_of_range(expr.value)):
            return self._start_range(resty, expr.value, step)
        if expr.op == "iternext" and isinstance(self.typeof(expr.value.name), types.RangeIteratorType):
            return self._next_in_range(resty, expr.value)
        if self._called(expr) is len and type(kind := self.typeof(expr.args[0].name)) is types.Array:
            return part_of(self.context, self.builder, kind, self.loadvar(expr.args[0].name), "shape", 0)
        return super().lower_expr(resty, expr)

    def _called(self, expr: Any) -> Any:
        """The function, if `expr` is a call that lists its arguments."""
        if isinstance(expr, ir.Expr) and expr.op == "call" and expr.vararg is None:
            return getattr(self.typeof(expr.func.name), "typing_key", None)
        return None

    def _make_range(self, arguments: Any) -> Any:
        bounds = [self._cast_var(argument, types.int64) for argument in arguments]
        word = bounds[0].type
        bounds = [word(0), *bounds] if len(bounds) == 1 else bounds
        return cgutils.make_anonymous_struct(self.builder, [*bounds, word(1)][:3])

    def _step_of_range(self, variable: Any) -> int:
        """If the variable is a range whose step is a constant. Otherwise 0."""
        made = ir_utils.guard(ir_utils.get_definition, self.func_ir, variable)
        if self._called(made) is not range:
            return 0
        return getattr(self.typeof(made.args[2].name), "literal_value", 0) if len(made.args) == 3 else 1

    def _start_range(self, resty: Any, variable: Any, step: int) -> Any:
        builder, model = self.builder, self.context.data_model_manager[resty]
        start, stop, _ = cgutils.unpack_tuple(builder, self.loadvar(variable.name), 3)
        word, distance = start.type, builder.sub(stop, start) if step > 0 else builder.sub(start, stop)
        count = builder.sdiv(builder.add(distance, word(abs(step) - 1)), word(abs(step)))
        at, left = (cgutils.alloca_once_value(builder, value) for value in (start, count))
        iterator = llvm.Constant(model.get_value_type(), None)
        for name, value in (("iter", at), ("count", left), ("step", word(step)), ("stop", stop)):
            iterator = builder.insert_value(iterator, value, model.get_field_position(name))
        return iterator

    def _next_in_range(self, resty: Any, variable: Any) -> Any:
        builder, kind, iterator = self.builder, self.typeof(variable.name), self.loadvar(variable.name)
        at, left, step = (
            part_of(self.context, builder, kind, iterator, n) for n in ("iter", "count", "step")
        )
        value, count = builder.load(at), builder.load(left)
        builder.store(builder.add(value, step), at)
        builder.store(builder.sub(count, count.type(1), flags=["nsw"]), left)
        return cgutils.make_anonymous_struct(builder, [value, builder.icmp_signed(">", count, count.type(0))])


@register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(NativeLowering):
    _name = "stanbounce_short_lowering"

    @property
    def lowering_class(self) -> Any:
        return _ShortLower


def can_shorten(flags: Any) -> bool:
    """Not where references are counted, bounds are checked or a debugger must see every variable."""
    wanted = flags.nrt or flags.boundscheck or _config.BOUNDSCHECK or flags.debuginfo
    return not wanted and all(hasattr(Lower, name) for name in _REPLACED.split())
