"""The errors that a user can cause or meet. Each message names the cause and stands without a traceback."""

from importlib import import_module
from types import ModuleType


class StanBounceError(Exception):
    """The base of every error raised on purpose."""


class ModelError(StanBounceError):
    """The program cannot be read, compiled or loaded."""


class DataError(StanBounceError):
    """The data are unreadable, missing, or not what the program declares."""


class InitializationError(StanBounceError):
    """The inits are wrong, or no starting point has a density."""


class OptionError(StanBounceError):
    """An option has a wrong value, or options cannot work together."""


class SamplingError(StanBounceError):
    """The run cannot go on: the model raised a fatal error, or the dynamics do not suit it."""


class StorageError(StanBounceError):
    """An output folder cannot be written, read or resumed."""


class MissingDependencyError(StanBounceError):
    """An optional package is not installed, or cannot be imported."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra provides it."""
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingDependencyError(
            f"This needs the package {package!r}, which could not be imported ({error}). "
            f"Install stanbounce with its '{extra}' extra: pip install \"stanbounce[{extra}]\""
        ) from error
    except OSError as error:  # ArviZ 0.23, for one, writes to the home folder as it is imported.
        raise MissingDependencyError(
            f"The package {package!r} is installed, but failed as it was imported ({error}). If it needs a "
            "folder that it can write to, set HOME to one."
        ) from error
