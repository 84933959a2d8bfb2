"""Work that needs Stan's autodiff tape, on threads that did not load stanli. A fault kills the process."""

import platform
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import stats
from stan_programs import CASES, load, named_outputs

import stanbounce
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.stan.backends import embedded

WISHART = "wishart_lpdf([[2, 0.5], [0.5, 1]] | {}, identity_matrix(2))"


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="tapes are lent only with the GNU C library")
def test_a_thread_loads_a_constant_density_and_gives_its_tape_back():
    def work():
        model = load(f"""transformed data {{ real c = {WISHART.format(4)}; }} parameters {{ real x; }}
            generated quantities {{ real fixed = c, varying = {WISHART.format("4 + x")}; }}""")
        return named_outputs(model, [1.0]), embedded.tapes()._words(1)[0]

    load("model {}")  # The thread that loads stanli keeps a tape.
    with ThreadPoolExecutor(1) as thread:
        found, left = thread.submit(work).result()
    expected = [stats.wishart(nu, np.eye(2)).logpdf([[2, 0.5], [0.5, 1]]) for nu in (4, 5)]
    np.testing.assert_allclose([found["fixed"], found["varying"]], expected)
    assert left == 0


@pytest.mark.parametrize(("cores", "tapes"), [(1, True), (2, True), (2, False)])
def test_a_density_in_the_transformed_parameters(cores, tapes, monkeypatch):
    if not tapes:
        monkeypatch.setattr(load("model {}")._loaded.build.library, "with_tape", nullcontext)
        monkeypatch.setattr(embedded, "tapes", lambda: None)
    case = CASES / "lprior_outputs"
    fit = stanbounce.sample(case / "model.stan", case / "data.json", seed=1, cores=cores)
    for name, mean, rounding in (("a", 0.94, 0.015), ("b", 0.71, 0.015), ("sigma", 0.489, 0.002)):
        assert abs(fit[name].mean() - mean) < 4 * mcse_mean(fit[name][..., None])[0] + rounding
