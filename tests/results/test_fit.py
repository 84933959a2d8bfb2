import pickle

import numpy as np
import pytest
from fits import assert_same, made_up, variable

import stanbounce
from stanbounce.results import diagnostics


@pytest.fixture
def fit():
    values = np.random.default_rng(0).normal(size=(4, 100, 10))
    values[..., 0] = 1e9 + values[..., 0] / 2
    values[..., 7] *= 1e-12
    values[..., 8], values[..., 9] = 2147483647, np.nan
    generated = [("tiny", [], "real"), ("serial", [], "int"), ("lost", [], "int"), ("none", [0, 2], "real")]
    variables = [variable("stamp"), variable("m", [2, 3])]
    return made_up(values, variables + [variable(*entry, "generated quantities") for entry in generated])


def test_variables_have_their_declared_shapes_and_types(fit):
    assert list(fit) == ["stamp", "m", "tiny", "serial", "lost", "none"]
    assert [fit[name].shape[2:] for name in fit] == [(), (2, 3), (), (), (), (0, 2)]
    assert (fit["serial"].dtype, fit["lost"].dtype, fit.stats["divergent"].dtype) == (np.int64, float, bool)
    names, values = fit.columns("parameters")
    assert len(names) == 7
    np.testing.assert_array_equal(values[..., names.index("m.2.1")], fit["m"][..., 1, 0])


def test_changing_a_returned_array_does_not_change_the_fit(fit):
    fit["stamp"][:] = 0
    assert fit["stamp"].min() > 0


def test_a_wrong_name_is_explained(fit):
    with pytest.raises(stanbounce.OptionError, match=r"^There is no variable 'stmp'. Did you mean 'stamp'"):
        fit["stmp"]
    with pytest.raises(KeyError):
        fit.summary(["stmp"])
    with pytest.raises(stanbounce.OptionError, match="block must be"):
        fit.columns("params")


def test_a_fit_survives_pickling(fit):
    assert_same(fit, pickle.loads(pickle.dumps(fit)))


def test_the_summary_holds_the_right_figures(fit):
    summary, draws = fit.summary(), fit["m"][..., 1, 2:]
    assert list(summary)[:4] == ["lp__", "stamp", "m[1,1]", "m[2,1]"]
    expected = [draws.mean(), *diagnostics.mcse_mean(draws), draws.std(ddof=1)]
    expected += [*np.quantile(draws, [0.05, 0.5, 0.95]), *diagnostics.ess_bulk(draws)]
    expected += [*diagnostics.ess_tail(draws), *diagnostics.rhat(draws)]
    assert list(summary["m[2,3]"].values()) == pytest.approx(expected)
    assert (summary["serial"]["mean"], summary["serial"]["sd"]) == (2147483647, 0)


def test_the_summary_as_a_data_frame(fit):
    pytest.importorskip("pandas")
    assert fit.summary("m").to_pandas().loc["m[1,2]", "mean"] == pytest.approx(fit["m"][..., 0, 1].mean())


@pytest.mark.parametrize("width", [50, 80, 200])
def test_the_printed_summary_fits_the_terminal_and_keeps_the_digits_that_matter(fit, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    lines = str(fit.summary()).splitlines()
    assert max(map(len, lines)) <= width
    assert "surrogate=gaussian" in lines[1]
    for name, tolerance in [("stamp", 0.005), ("tiny", 1e-14), ("serial", 0)]:
        shown = next(line for line in lines if line.startswith(name)).split()[1]
        assert abs(float(shown) - fit[name].mean()) <= tolerance


def test_a_short_summary_shows_every_variable_and_says_what_it_left_out(fit):
    summary = fit.summary(max_rows=6)
    assert list(summary) == ["lp__", "stamp", "m[1,1]", "m[2,1]", "tiny", "serial", "lost"]
    assert "4 more rows" in str(summary)
    assert "4 more rows" in summary._repr_html_()
    assert summary._repr_html_().count("<tr>") == 8
