"""Draws from elsewhere, for `generate_quantities` and `inits`."""

import numpy as np
import pytest
from stan_programs import load

import stanbounce
from stanbounce import StanBounceError, generate_quantities
from stanbounce.cli import run
from stanbounce.run.inits import read_inits
from stanbounce.targets.stan import StanTarget

CODE = """parameters { real<lower=0> s; matrix[2, 3] m; simplex[4] w; cholesky_factor_corr[3] L; }
model { s ~ gamma(3, 3); to_vector(m) ~ normal(0, 1); L ~ lkj_corr_cholesky(3); }
generated quantities { real a = s * m[2, 1] + w[2] * L[3, 2]; }"""


@pytest.fixture(scope="module")
def model():
    return load(CODE)


@pytest.fixture(scope="module")
def fit(model):
    return stanbounce.sample(model, seed=1, draws=30, chains=2, save_warmup=True)


@pytest.fixture
def files(fit, tmp_path):
    fit.save(tmp_path / "run")
    return sorted((tmp_path / "run").glob("*.csv"))


SOURCES = {
    "csv": lambda fit, files: files,
    "cmdstanpy": lambda fit, files: pytest.importorskip("cmdstanpy").from_output_files(files[0].parent),
    "arviz": lambda fit, files: fit.to_arviz(),
    "xarray": lambda fit, files: (
        fit.to_arviz().posterior[["s", "m", "w", "L"]].transpose(..., "draw", "chain")
    ),
    "arrays": lambda fit, files: {name: fit[name] for name in fit},
    "single precision": lambda fit, files: {name: fit[name].astype(np.float32) for name in fit},
    "six digits": lambda fit, files: {name: fit[name].round(6) for name in fit},
}


@pytest.mark.parametrize("kind", SOURCES)
def test_each_kind_gives_the_runs_own_quantities_and_starts(model, fit, files, kind):
    source = SOURCES[kind](fit, files)
    np.testing.assert_allclose(generate_quantities(model, fit=source)["a"], fit["a"], atol=1e-5)
    starts = read_inits(source, StanTarget(model), 2)
    np.testing.assert_allclose([start["m"] for start in starts], fit["m"][:, -1], atol=1e-6)


def test_arrays_may_lack_the_axis_of_chains_or_be_one_draw(model, fit):
    merged = {name: np.concatenate(fit[name]) for name in fit}
    np.testing.assert_allclose(generate_quantities(model, fit=merged)["a"], [merged["a"]])
    one = generate_quantities(model, fit={name: fit[name][0, 0].tolist() for name in fit})
    assert one["a"] == pytest.approx(fit["a"][0, 0]) and not one.warnings


def test_a_file_that_a_spreadsheet_saved_reads_the_same(fit, files, tmp_path):
    lines = [line for line in files[0].read_text().splitlines() if not line.startswith("#")]
    heading = ",".join(f'"{name}"' for name in lines[0].split(","))
    files[0].write_text("\r\n".join([heading, *lines[-30:], ""]), "utf-8-sig", newline="")
    (tmp_path / "m.stan").write_text(CODE)
    words = ["generate-quantities", tmp_path / "m.stan", "--fit", files[0], "--fit", files[1]]
    assert run(list(map(str, [*words, "--output", tmp_path / "new"]))) == 0
    np.testing.assert_allclose(stanbounce.load(tmp_path / "new")["a"], fit["a"])


def test_a_spreadsheets_error_is_not_a_comment(model, files):
    lines = files[0].read_text().split("\n")
    row = next(i for i, line in enumerate(lines) if line.startswith("-"))
    lines[row] = "#N/A," + lines[row].partition(",")[2]
    files[0].write_text("\n".join(lines))
    with pytest.raises(StanBounceError, match="#N/A"):
        generate_quantities(model, fit=files[0])


def test_mistakes_are_named(model, fit, files):
    arrays = {name: fit[name] for name in fit}
    files[1].write_text(files[1].read_text().rpartition("\n# \n#  Elapsed")[0][:-100])
    for source, message in [
        (arrays | {"m": fit["m"].swapaxes(2, 3)}, r"'m' cannot be used.*\(2, 3\)"),
        (arrays | {"s": fit["s"][0]}, "same numbers of chains"),
        (arrays | {"s": "text"}, "'s' cannot be used"),
        (arrays | {"w": 1.01 * fit["w"]}, "breaks a constraint"),
        ({"s": fit["s"]}, "no draws of it"),
        (files, "chain_2.csv is not a whole Stan CSV file"),
    ]:
        with pytest.raises(StanBounceError, match=message):
            generate_quantities(model, fit=source)
