"""Without an optional package, each way of reaching it names an extra that installs it."""

import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from fits import made_up

import stanbounce
from stanbounce.cli import run
from stanbounce.errors import require

ROOT = Path(__file__).parents[2]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
PROGRAM = ROOT / "stan_models" / "correlated_gaussian.stan"
FIT = made_up(np.random.default_rng(1).normal(size=(2, 20, 1)))
BROUGHT_BY = {"pandas": "arviz"}
NO_SCHEDULER = "inproc://never-contacted"


@pytest.fixture
def remove(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def hide(package):
        for name in {package, *(name for name in sys.modules if name.startswith(f"{package}."))}:
            monkeypatch.setitem(sys.modules, name, None)

    return hide


def assert_names_an_extra(message, package):
    extra = re.search(r'pip install "stanbounce\[(\w+)\]"', message)[1]
    assert repr(package) in message
    assert BROUGHT_BY.get(package, package) in [re.match(r"\w+", line)[0] for line in EXTRAS[extra]]


def trajectory():
    target, kernel = stanbounce.TruncatedGaussian(0, np.eye(2)), stanbounce.BouncyKernel(1.0)
    stanbounce.plot_trajectory(target, kernel, ([0, 0], [1, 1], [1]), 1.0)


def probit():
    Path("tree.nwk").write_text("((a:1,b:1):1,c:2);")
    Path("traits.csv").write_text("taxon,x,y\na,0,0.5\nb,1,1.5\nc,1,0.2\n")
    stanbounce.gibbs.phylogenetic_probit("tree.nwk", "traits.csv")


CALLS = [
    ("arviz", FIT.to_arviz),
    ("pandas", lambda: FIT.summary().to_pandas()),
    ("matplotlib", trajectory),
    ("matplotlib", lambda: stanbounce.compare(PROGRAM, baseline="stan", draws=100).save("report.html")),
    ("cmdstanpy", lambda: stanbounce.compare(PROGRAM, baseline="cmdstan")),
    ("nutpie", lambda: stanbounce.compare(PROGRAM, samplers="nutpie")),
    ("walnutpie", lambda: stanbounce.compare(PROGRAM, samplers="walnutpie")),
    ("dendropy", probit),
    ("polyagamma", lambda: stanbounce.gibbs.sparse_logistic(np.eye(2), [0, 1], method="polya-gamma")),
]
COMMANDS = [
    ("matplotlib", "compare --report report.html"),
    ("cmdstanpy", "compare --baseline cmdstan"),
    ("nutpie", "compare --sampler nutpie-low-rank"),
    ("walnutpie", "bench --sampler walnutpie --output out"),
    ("distributed", f"sample --executor {NO_SCHEDULER}"),
    ("distributed", f"bench --executor {NO_SCHEDULER} --output out"),
]


@pytest.mark.parametrize(("package", "call"), CALLS, ids=[package for package, _ in CALLS])
def test_in_python(remove, package, call):
    remove(package)
    with pytest.raises(stanbounce.MissingDependencyError) as caught:
        call()
    assert_names_an_extra(str(caught.value), package)


@pytest.mark.parametrize(("package", "command"), COMMANDS)
def test_on_the_command_line(remove, capfd, package, command):
    remove(package)
    assert run([*command.split(), str(PROGRAM)]) == 1
    assert_names_an_extra(capfd.readouterr().err, package)


def test_every_optional_package_is_tried_above():
    offered = {re.match(r"\w+", line)[0] for extra in EXTRAS.keys() - {"dev"} for line in EXTRAS[extra]}
    assert offered <= {package for package, _ in CALLS + COMMANDS}


def test_a_package_that_cannot_write_as_it_is_imported(tmp_path, monkeypatch):
    (tmp_path / "needs_a_home.py").write_text("raise PermissionError(13, 'Permission denied', 'home')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(stanbounce.MissingDependencyError, match=r"is installed, but .*Permission denied"):
        require("needs_a_home", "arviz")
