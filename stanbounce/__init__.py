"""Sample any Stan program with bouncy Hamiltonian dynamics.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stanbounce.errors import (
    DataError,
    InitializationError,
    MissingDependencyError,
    ModelError,
    OptionError,
    SamplingError,
    StanBounceError,
    StorageError,
)

if TYPE_CHECKING:  # For editors and type checkers, which cannot follow `__getattr__`.
    from stanbounce import gibbs
    from stanbounce.approximations.api import laplace, optimize, pathfinder
    from stanbounce.benchmark.compare.api import compare
    from stanbounce.cmdstan.folder import cmdstan_path
    from stanbounce.results.fit import Fit
    from stanbounce.results.loading import load
    from stanbounce.run.api import sample
    from stanbounce.run.bouncy_kernel import BouncyKernel
    from stanbounce.run.many import sample_many
    from stanbounce.run.trajectory_plot import plot_trajectory
    from stanbounce.stan.model import Model
    from stanbounce.targets.factors import FactorTarget
    from stanbounce.targets.gaussian import TruncatedGaussian
    from stanbounce.targets.logistic import LogisticRegression
    from stanbounce.workflow.evidence import marginal_likelihood
    from stanbounce.workflow.generated import generate_quantities
    from stanbounce.workflow.resuming import resume

__version__ = "0.1.0"

# Imported on first use, so that importing the package does not import Numba.
_HOMES = {
    "Model": "stanbounce.stan.model",
    "Fit": "stanbounce.results.fit",
    "load": "stanbounce.results.loading",
    "sample": "stanbounce.run.api",
    "resume": "stanbounce.workflow.resuming",
    "sample_many": "stanbounce.run.many",
    "TruncatedGaussian": "stanbounce.targets.gaussian",
    "LogisticRegression": "stanbounce.targets.logistic",
    "FactorTarget": "stanbounce.targets.factors",
    "BouncyKernel": "stanbounce.run.bouncy_kernel",
    "plot_trajectory": "stanbounce.run.trajectory_plot",
    "generate_quantities": "stanbounce.workflow.generated",
    "marginal_likelihood": "stanbounce.workflow.evidence",
    "optimize": "stanbounce.approximations.api",
    "laplace": "stanbounce.approximations.api",
    "pathfinder": "stanbounce.approximations.api",
    "cmdstan_path": "stanbounce.cmdstan.folder",
    "compare": "stanbounce.benchmark.compare.api",
}

__all__ = [
    "BouncyKernel",
    "DataError",
    "FactorTarget",
    "Fit",
    "InitializationError",
    "LogisticRegression",
    "MissingDependencyError",
    "Model",
    "ModelError",
    "OptionError",
    "SamplingError",
    "StanBounceError",
    "StorageError",
    "TruncatedGaussian",
    "cmdstan_path",
    "compare",
    "generate_quantities",
    "gibbs",
    "laplace",
    "load",
    "marginal_likelihood",
    "optimize",
    "pathfinder",
    "plot_trajectory",
    "resume",
    "sample",
    "sample_many",
]


def __getattr__(name: str) -> Any:
    if name == "gibbs":
        return import_module("stanbounce.gibbs")
    if name not in _HOMES:
        raise AttributeError(f"module 'stanbounce' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
