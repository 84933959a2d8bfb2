"""From a backend's flat column names, and the declarations where there are any, to variables."""

import math
import re
from dataclasses import replace
from itertools import groupby

from stanbounce.stan.backends.bridgestan import Instance
from stanbounce.stan.program.reader import OUTPUT_BLOCKS, Declaration
from stanbounce.stan.sizes import Sizes
from stanbounce.stan.variables import Block, Variable


class LayoutError(Exception):
    """The backend's columns are not those that the program declares."""


def root(column: str) -> str:
    """The variable that a column belongs to."""
    return column.partition(":")[0].partition(".")[0]


def variables_from_names(instance: Instance) -> tuple[Variable, ...]:
    """All that names can tell: they omit empty variables, and do not say which are integers."""
    names = instance.names("param_names", True, True)
    ends = [instance.n_parameters, instance.library.call["param_num"](instance.pointer, True, False), None]
    return tuple(
        variable_from_names(name, block, [column[len(name) :] for column in columns])
        for block, start, end in zip(OUTPUT_BLOCKS, [0, *ends], ends, strict=False)
        for name, columns in groupby(names[start:end], root)
    )


def declared_variables(instance: Instance, sizes: Sizes, notes: list[str]) -> tuple[Variable, ...]:
    """Every declared output, having checked that the backend has just those columns, in that order."""
    found = {variable.name: variable for variable in variables_from_names(instance)}
    variables = tuple(
        _declare(declared, block, found.get(declared.name), sizes, notes)
        for block in OUTPUT_BLOCKS
        for declared in sizes.outline.declarations[block]
    )
    expected = [column for variable in variables for column in variable.column_names()]
    if expected != instance.names("param_names", True, True):
        raise LayoutError("its columns are not those that the program declares")
    return variables


def variable_from_names(name: str, block: Block, suffixes: list[str]) -> Variable:
    """The last column holds the largest index on every axis."""
    indices = re.match(r"(?:\.\d+)*", suffixes[-1])
    assert indices is not None
    shape = tuple(map(int, indices[0].split(".")[1:]))
    rest = suffixes[-1][indices.end() :]
    if not rest.startswith(":"):
        return Variable(name, block, "complex" if rest else "real", shape, len(suffixes))
    last = [suffix[indices.end() + 1 :] for suffix in suffixes if suffix.startswith(indices[0] + ":")]
    fields = tuple(
        variable_from_names(field, block, [column[len(field) :] for column in columns])
        for field, columns in groupby(last, root)
    )
    return Variable(name, block, "tuple", shape, len(suffixes), fields)


def _declare(
    declared: Declaration, block: Block, found: Variable | None, sizes: Sizes, notes: list[str]
) -> Variable:
    if found is None:
        return _without_columns(declared, block, sizes, notes)
    kinds_agree = found.kind == ("real" if declared.kind == "int" else declared.kind)
    if not kinds_agree or len(found.shape) != len(declared.sizes) or found.block != block:
        raise LayoutError(f"it would change the type or shape of {declared.name!r} ({declared.type})")
    parts = {field.name: field for field in found.fields}
    fields = tuple(_declare(field, block, parts.get(field.name), sizes, notes) for field in declared.fields)
    return replace(found, kind=declared.kind, fields=fields)


def _without_columns(declared: Declaration, block: Block, sizes: Sizes, notes: list[str]) -> Variable:
    """A variable that the backend does not list, which is right only if it is empty."""
    shape = sizes.shape(declared)
    if shape is None:
        shape = (0,) * len(declared.sizes)
        notes.append(f"{declared.name!r} is empty and its sizes are not known, so each is given as 0.")
    fields = tuple(
        _unused(field, block, sizes) if 0 in shape else _without_columns(field, block, sizes, notes)
        for field in declared.fields
    )
    if math.prod(shape) and not fields:
        raise LayoutError(f"it would lose {declared.name!r} ({declared.type}) from the {block}")
    return Variable(declared.name, block, declared.kind, shape, 0, fields)


def _unused(declared: Declaration, block: Block, sizes: Sizes) -> Variable:
    """A part of the tuples in an array of none, which may have any size."""
    shape = sizes.shape(declared) or (0,) * len(declared.sizes)
    fields = tuple(_unused(field, block, sizes) for field in declared.fields)
    each = sum(field.n_columns for field in fields) if fields else 2 if declared.kind == "complex" else 1
    return Variable(declared.name, block, declared.kind, shape, math.prod(shape) * each, fields)
