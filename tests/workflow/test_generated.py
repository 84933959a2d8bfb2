import numpy as np
import pytest
from fits import assert_starts_with, forecast
from scipy import stats
from stan_programs import load

import stanbounce
from stanbounce import OptionError, generate_quantities

PARAMETERS = """parameters {
  real<lower=0> s; simplex[3] w; array[2] vector<lower=-s>[3] v; cholesky_factor_corr[3] L; vector[0] none;
}"""
MODEL = "model { s ~ gamma(3, 3); L ~ lkj_corr_cholesky(3); for (i in 1:2) v[i] ~ normal(i, 1); }"
GENERATED = "generated quantities { real a = s * dot_product(w, L * v[2]); int sign = v[1, 3] > 1; }"


@pytest.fixture(scope="module")
def fit():
    return stanbounce.sample(load(PARAMETERS + MODEL + GENERATED), seed=1, draws=250)


def test_quantities_that_are_not_random_equal_the_runs_own(fit):
    again = generate_quantities(load(PARAMETERS + GENERATED), fit=fit)
    assert again.variables == fit.variables
    np.testing.assert_array_equal(again.columns("parameters")[1], fit.columns("parameters")[1])
    np.testing.assert_array_equal(again["sign"], fit["sign"], strict=True)
    np.testing.assert_allclose(again["a"], fit["a"], rtol=0, atol=1e-12)
    np.testing.assert_array_equal(again.stats["lp"], fit.stats["lp"])


def test_the_runs_seed_repeats_its_random_numbers_and_its_failures():
    fit = stanbounce.sample(forecast(), seed=3, draws=250)
    again = generate_quantities(forecast(), fit=fit, seed=3, cores=2)
    assert_starts_with(fit, again)
    assert again.warnings == fit.warnings != []


def test_each_chain_and_each_seed_has_its_own_stream(fit):
    model = load("parameters { real s; } generated quantities { real e = normal_rng(s, 1) - s; }")
    noise = np.concatenate([generate_quantities(model, fit=fit, seed=seed)["e"] for seed in (1, 2)])
    assert len(np.unique(noise.round(12))) == noise.size
    assert np.abs(np.corrcoef(noise) - np.eye(8)).max() < 4.5 / np.sqrt(fit.draws)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-4


def test_new_data_from_folder_to_folder(fit, tmp_path):
    program = tmp_path / "predict.stan"
    program.write_text(
        "data { vector[2] x; } parameters { real a; real s; } generated quantities "
        "{ vector[2] y = a + s * x; }"
    )
    fit.save(tmp_path / "fit")
    given = {"fit": tmp_path / "fit", "keep": ["y", "s"], "overwrite": True}
    generate_quantities(program, {"x": [1, 5]}, output=tmp_path / "new", **given)
    new = stanbounce.load(tmp_path / "new")
    assert list(new) == ["s", "y"]
    np.testing.assert_allclose(new["y"][..., 1], fit["a"] + 5 * fit["s"], atol=1e-12)
    with pytest.raises(stanbounce.StorageError, match="generate_quantities"):
        stanbounce.resume(tmp_path / "new")
    with pytest.raises(OptionError, match="own folder"):
        generate_quantities(program, {"x": [1, 5]}, output=tmp_path / "fit", **given)


def test_the_data_are_the_fits_unless_given(tmp_path):
    (tmp_path / "m.stan").write_text("data { int N; } generated quantities { int twice = 2 * N; }")
    fit = stanbounce.sample(forecast(), seed=1, draws=5)
    assert (generate_quantities(tmp_path / "m.stan", fit=fit)["twice"] == 4).all()


@pytest.mark.parametrize(
    ("declaration", "words"),
    [
        ("real t;", "no draws of it"),
        ("array[3] vector[2] v;", r"'v' is real\[3, 2\] .* but real\[2, 3\]"),
        ("real<upper=1> s;", "constraint"),
        ("unit_vector[3] w;", "constraint"),
        ("ordered[3] w;", "constraint"),
    ],
)
def test_parameters_that_do_not_match(fit, declaration, words, tmp_path):
    with pytest.raises(OptionError, match=words):
        generate_quantities(load(f"parameters {{ {declaration} }}"), fit=fit, output=tmp_path)
    assert not (tmp_path / "run.json").exists()


def test_a_parameter_that_keep_left_out():
    with pytest.raises(OptionError, match=r"'effect'.*keep left it out"):
        generate_quantities(forecast(), fit=stanbounce.sample(forecast(), seed=1, draws=5, keep="rate"))


def test_a_draw_that_was_rounded_to_its_bound():
    code = (
        "parameters { real x; } model { x ~ normal(40, 10); } generated quantities { real p = inv_logit(x); }"
    )
    fit = stanbounce.sample(load(code), seed=1, draws=20)
    assert (fit["p"] == 1).any()
    model = load("parameters { real<lower=0, upper=1> p; } generated quantities { real q = 1 - p; }")
    np.testing.assert_allclose(generate_quantities(model, fit=fit)["q"], 1 - fit["p"], atol=1e-15)
