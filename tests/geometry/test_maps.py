"""Every map passes the same checks."""

import pytest
from map_suite import CHECKS, MAPS, fitted

from stanbounce.geometry.binned import Binned
from stanbounce.geometry.map import LatentMap, Map
from stanbounce.geometry.marginals import Marginals
from stanbounce.geometry.regression import Regression
from stanbounce.geometry.subspace import Subspace

FOR_JUMPS = Binned, Marginals, Regression, Subspace  # tests/dynamics/test_discontinuous.py checks these.


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
@pytest.mark.parametrize("kind", MAPS, ids=lambda kind: kind.__name__)
def test_map(kind, check):
    assert isinstance(fitted(MAPS[kind])[0], kind)
    check(MAPS[kind])


def test_every_map_of_the_package_is_checked():
    kinds = {*Map.__subclasses__(), *LatentMap.__subclasses__()} - {LatentMap}
    assert {kind for kind in kinds if kind.__module__.startswith("stanbounce")} == {*MAPS, *FOR_JUMPS}
