import os
import signal
import weakref

import pytest
from stan_programs import without_cpp

from stanbounce.stan.backends import bridgestan as library

TOOLCHAIN = {name: os.environ[name] for name in ("BRIDGESTAN", "CMDSTAN") if os.environ.get(name)}
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job would ignore it.


@pytest.fixture(autouse=True, scope="session")
def _hide_the_toolchain(tmp_path_factory):
    with pytest.MonkeyPatch.context() as monkeypatch:
        without_cpp(monkeypatch, tmp_path_factory.mktemp("no_toolchain"))
        yield


@pytest.fixture(autouse=True)
def _show_the_toolchain(request, monkeypatch):
    if request.node.get_closest_marker("needs_cpp"):
        if not TOOLCHAIN:
            pytest.skip("the C++ backend is tested only when CMDSTAN or BRIDGESTAN is set")
        for name, folder in TOOLCHAIN.items():
            monkeypatch.setenv(name, folder)


@pytest.fixture(autouse=True)
def _own_the_printing(monkeypatch):
    """A handle left open by an earlier test would keep a library from taking its printing back."""
    for loaded in library._libraries.values():
        monkeypatch.setattr(loaded, "_users", weakref.WeakSet())
