"""Every registered map passes the same checks."""

import pytest
from map_suite import CHECKS, fitted

from stanbounce.geometry.map import Map
from stanbounce.geometry.registry import MAPS


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
@pytest.mark.parametrize("kind", MAPS, ids=lambda kind: kind.__name__)
def test_map(kind, check):
    assert isinstance(fitted(MAPS[kind])[0], kind)
    check(MAPS[kind])


def test_every_map_of_the_package_is_registered():
    assert {kind for kind in Map.__subclasses__() if kind.__module__.startswith("stanbounce")} == set(MAPS)
