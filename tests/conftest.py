import weakref

import pytest

from stanbounce.stan.backends import bridgestan as library


@pytest.fixture(autouse=True)
def _own_the_printing(monkeypatch):
    """A handle left open by an earlier test would keep a library from taking its printing back."""
    for loaded in library._libraries.values():
        monkeypatch.setattr(loaded, "_users", weakref.WeakSet())
