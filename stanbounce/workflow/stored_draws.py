"""A fit's draws as unconstrained points of a program."""

import numpy as np

from stanbounce.errors import OptionError
from stanbounce.results.draws import Floats, Indices
from stanbounce.results.fit import Fit
from stanbounce.stan.backends.rows import unconstrained
from stanbounce.stan.model import Model
from stanbounce.stan.variables import Variable


def parameters_of(model: Model) -> list[Variable]:
    return [variable for variable in model.variables if variable.block == "parameters"]


def parameter_columns(fit: Fit, model: Model) -> Indices:
    """Where the fit holds the model's parameters, which are matched by name."""
    held = {variable.name: variable for variable in fit.variables}
    parameters = [parameter for parameter in parameters_of(model) if parameter.n_columns]
    for parameter in parameters:
        if (found := held.get(parameter.name)) is None:
            raise OptionError(
                f"{model.name} has the parameter {parameter.name!r}, and the fit has no draws of it. Either "
                "the program that was sampled does not declare it, or keep left it out. "
                f"{fit._declarations()} are all that the fit has."
            )
        if (found.shape, found.n_columns) != (parameter.shape, parameter.n_columns):
            raise OptionError(
                f"The parameter {parameter.name!r} is {_type(parameter)} in {model.name} with these data, "
                f"but {_type(found)} in the fit."
            )
    return fit._info.columns_of(parameters)


def points_at(model: Model, parameters: Floats) -> Floats:
    """From rows of the parameters' columns."""
    with model._loaded.through("parameters").borrow() as instance:
        points, failures, _ = unconstrained(instance, parameters) if model.dimension else (parameters, {}, "")
    for message in failures.values():
        reason = model._loaded.classifier.tidy(message).rstrip(".")
        raise OptionError(f"A draw of the fit breaks a constraint that {model.name} declares: {reason}.")
    return np.asarray(points)


def _type(variable: Variable) -> str:
    return f"{variable.kind}{list(variable.shape) if variable.shape else ''}"
