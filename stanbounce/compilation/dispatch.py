"""Compiled functions that are chosen by the record type of their first argument.

The choice is made when the caller is compiled. So it costs nothing at run time, and a run compiles only the
dynamics that it uses.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from numba.extending import overload

from stanbounce.compilation.decorators import INNER_OPTIONS

_Function = TypeVar("_Function", bound=Callable[..., Any])
_versions: dict[Callable[..., Any], dict[type, Callable[..., Any]]] = {}


def by_type(interface: _Function) -> _Function:
    """Declare such a function. Its own body is never run."""
    versions = _versions[interface] = {}
    options: Any = INNER_OPTIONS
    overload(interface, jit_options=options, strict=False)(lambda *types: versions[types[0].instance_class])
    return interface


def implements(interface: Callable[..., Any], record: type) -> Callable[[_Function], _Function]:
    def register(version: _Function) -> _Function:
        _versions[interface][record] = version
        return version

    return register
