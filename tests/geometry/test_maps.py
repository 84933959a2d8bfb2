"""Every registered map passes the same checks."""

import re
from importlib import import_module
from pathlib import Path

import pytest
from known import KNOWN, assert_matches
from map_suite import CHECKS, fitted

import stanbounce
from stanbounce.geometry.map import LatentMap, Map
from stanbounce.geometry.marginals import Marginals
from stanbounce.geometry.registry import MAPS
from stanbounce.geometry.regression import Regression
from stanbounce.geometry.subspace import Subspace

FOR_JUMPS = Marginals, Regression, Subspace  # tests/dynamics/test_discontinuous.py checks these.


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
@pytest.mark.parametrize("kind", MAPS, ids=lambda kind: kind.__name__)
def test_map(kind, check):
    assert isinstance(fitted(MAPS[kind])[0], kind)
    check(MAPS[kind])


def test_every_map_of_the_package_is_registered():
    kinds = {*Map.__subclasses__(), *LatentMap.__subclasses__()} - {LatentMap}
    assert {kind for kind in kinds if kind.__module__.startswith("stanbounce")} == {*MAPS, *FOR_JUMPS}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text("utf-8")
    path = tmp_path_factory.mktemp("map") / "widening.py"
    path.write_text(re.search(r"## Adding a map.*?```python\n(.*?)```", page, re.DOTALL)[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(path.parent)
        yield import_module("widening")


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_the_manuals_map(example, check):
    check(example.fit_widening)


def test_a_registered_map_is_used_where_it_helps_and_resumes(example, monkeypatch, tmp_path):
    monkeypatch.setitem(MAPS, example.Widening, example.fit_widening)
    monkeypatch.setattr("stanbounce.geometry.selection.FEWEST_FOR_WARP", 10**9)  # Or the warp does its work.
    known, options = KNOWN["heavy-tailed"], {"seed": 1, "progress": False}
    stanbounce.sample(known.target.model, draws=100, output=tmp_path, **options)
    fit = stanbounce.resume(tmp_path, draws=3000)
    assert fit.dynamics["maps"].startswith("widening")
    assert_matches(fit["x"], known.marginals)
    assert "widening" not in stanbounce.sample(KNOWN["correlated"].target.model, **options).dynamics["maps"]
