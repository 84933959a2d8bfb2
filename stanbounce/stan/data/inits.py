"""Starting points from values of some parameters, given by name on the constrained scale."""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from stanbounce.errors import InitializationError
from stanbounce.stan.backends.bridgestan import Floats, Instance, StanError
from stanbounce.stan.data import numbers
from stanbounce.stan.data.binding import elements, rows, shaped, suggestion
from stanbounce.stan.data.numbers import BadValueError
from stanbounce.stan.data.reading import Values, read_values
from stanbounce.stan.loaded_model import Loaded
from stanbounce.stan.variables import Variable

INIT_RADIUS = 2.0
_TRIES = 100  # Whether a value is inside its bounds can depend on parameters that are drawn at random.

_log = logging.getLogger("stanbounce")


def read_init(source: Any, loaded: Loaded) -> dict[str, Any]:
    """The given parameters as plain values of their declared shapes, known to be inside their bounds."""
    values = read_values(source, "inits", InitializationError)
    _check_names(values, loaded)
    init = {}
    for parameter in loaded.parameters:
        if parameter.name in values.items:
            try:
                init[parameter.name] = _conform(values.items[parameter.name], parameter, parameter.shape)
            except BadValueError as cause:
                raise InitializationError(
                    f"Parameter {parameter.name!r} in {values.label}: {cause}."
                ) from None
    initial_point(loaded, np.random.default_rng(0), init, values.label)
    return init


def _check_names(values: Values, loaded: Loaded) -> None:
    """Refuse a name that looks like a parameter left without a value, and warn of other unknown names."""
    parameters = [parameter.name for parameter in loaded.parameters]
    unset = [name for name in parameters if name not in values.items]
    outputs = {variable.name for variable in loaded.variables}
    unknown = [name for name in values.items if name not in outputs and not name.endswith("__")]
    for name in unknown:
        if hint := suggestion(name, unset, " Did you mean {!r}?"):
            raise InitializationError(f"{name!r} in {values.label} is not a parameter of the program.{hint}")
    if values.items and unset and unset == parameters:
        raise InitializationError(
            f"No name in {values.label} is a parameter: {_listed(values.items)} cannot be set. "
            f"The parameters are {_listed(parameters)}."
        )
    if unknown:
        _log.warning("Ignoring %s in %s: the program has no such parameter.", _listed(unknown), values.label)


def _listed(names: Iterable[str]) -> str:
    quoted = [repr(name) for name in names]
    return ", ".join(quoted[:10]) + (", ..." if len(quoted) > 10 else "")


def initial_point(
    loaded: Loaded,
    rng: np.random.Generator,
    init: Mapping[str, Any] | None,
    label: str = "the inits",
    shrink: float = 1.0,
) -> Floats:
    """An unconstrained point with the given values. Other coordinates are uniform about 0, as in Stan."""
    dimension, radius = loaded.instance.dimension, shrink * INIT_RADIUS
    if not init:
        return rng.uniform(-radius, radius, dimension)
    problem = ""
    with loaded.through("parameters").borrow() as instance:
        for _ in range(_TRIES):
            try:
                return _complete(loaded, instance, rng.uniform(-radius, radius, dimension), init)
            except StanError as cause:
                problem = str(cause)
                if loaded.outline and not loaded.dependent:
                    break
        culprit = _culprit(loaded, instance, init, problem)
    reason = re.sub(r" \(starting value for \w+\)|(?:stan::math::)?\w+_free: ", "", problem)
    raise InitializationError(f"{culprit} in {label}: {loaded.classifier.tidy(reason).rstrip('.')}.")


def _complete(loaded: Loaded, instance: Instance, point: Floats, init: Mapping[str, Any]) -> Floats:
    values = {**_by_name(loaded.parameters, instance.constrain(point)), **init}
    for position in loaded.dependent:
        if loaded.parameters[position].name not in init:
            values |= _redraw(loaded, position, values, point)
    point = instance.unconstrain(numbers.to_json(values))
    if not np.isfinite(point).all():
        name = loaded.owners()[np.argmin(np.isfinite(point))]
        raise StanError(f"it is on the edge of its bounds, but must be inside (starting value for {name})")
    return point


def _redraw(loaded: Loaded, position: int, values: dict[str, Any], point: Floats) -> dict[str, Any]:
    """A random value for a parameter, within the bounds that the values before it now set.

    It takes two copies of the program: one that ends before this parameter, and one that ends with it.
    """
    assert loaded.outline is not None
    declarations, parameters = loaded.parameter_declarations, loaded.parameters
    shorter, longer = (
        loaded.variant(loaded.outline.up_to(declarations[last].place) + ";}")
        for last in (position - 1, position)
    )
    if shorter is None or longer is None:
        return {}
    with shorter.borrow() as before, longer.borrow() as including:
        head = before.unconstrain(numbers.to_json({p.name: values[p.name] for p in parameters[:position]}))
        flat = including.constrain(np.concatenate([head, point[len(head) : including.dimension]]))
    return _by_name(parameters[position : position + 1], flat[before.n_parameters :])


def _culprit(loaded: Loaded, instance: Instance, init: Mapping[str, Any], problem: str) -> str:
    """stanli names the parameter that is out of bounds. With the C++ build, each is tried alone."""
    if named := re.search(r"\(starting value for (\w+)\)", problem):
        return f"Parameter {named[1]!r}"
    for name, value in init.items():
        try:
            _complete(loaded, instance, np.full(instance.dimension, 0.5), {name: value})
        except StanError:
            return f"Parameter {name!r}"
    return f"Parameters {', '.join(map(repr, init))}"


def _conform(value: Any, variable: Variable, shape: tuple[int, ...]) -> Any:
    if variable.kind != "tuple":
        array = shaped(value, variable.kind, len(shape), shape)
        if not np.isfinite(array).all():
            raise BadValueError("a starting value must be finite")
        return numbers.to_plain(array)
    if shape:
        return [_conform(row, variable, shape[1:]) for row in rows(value, shape[0])]
    parts = zip(variable.fields, elements(value, len(variable.fields)), strict=True)
    return {field.name: _conform(part, field, field.shape) for field, part in parts}


def _by_name(variables: Sequence[Variable], columns: Floats) -> dict[str, Any]:
    """Consecutive columns as the values that Stan's JSON would hold."""
    ends = np.cumsum([variable.n_columns for variable in variables], dtype=int)
    return {
        v.name: _nested(v, columns[end - v.n_columns : end]) for v, end in zip(variables, ends, strict=True)
    }


def _nested(variable: Variable, columns: Floats) -> Any:
    if variable.kind == "tuple":
        tuples = np.empty(int(np.prod(variable.shape)), object)
        for index, part in enumerate(np.split(columns, len(tuples)) if len(tuples) else ()):
            tuples[index] = _by_name(variable.fields, part)
        return tuples.reshape(variable.shape, order="F").tolist()
    flat = columns.view(np.complex128) if variable.kind == "complex" else columns
    return numbers.to_plain(flat.reshape(variable.shape, order="F"))
