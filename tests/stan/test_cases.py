"""The programs in tests/cases, from file to draws. Each folder's expect.md derives the answers."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from stan_programs import CASES, MODELS, assert_moments, needs_cpp, without_cpp

import stanbounce
from stanbounce import DataError, InitializationError, Model, ModelError, SamplingError
from stanbounce.stan.backends import cpp

BOTH = pytest.mark.parametrize("backend", ["stanli", pytest.param("cpp", marks=needs_cpp)])


def sample(case, data="data.json", **options):
    data = CASES / case / data if isinstance(data, str) else data
    return stanbounce.sample(CASES / case / "model.stan", data, **{"seed": 1} | options)


def command(*arguments, **environment):
    return subprocess.run(
        [sys.executable, "-m", "stanbounce", "sample", *map(str, arguments), "--seed", "1", "--json"],
        capture_output=True,
        env=os.environ | environment,
        check=False,
    )


def test_data_types():
    fit = sample("data_types")
    assert_moments(fit["p"], 0.7, 0.138170)
    assert (fit["n_up"] == 6).all() and (fit["tray_back"] == 3).all() and (fit["stock_back"] == 5e9).all()
    flags = np.array([1, 1, 0, 1, 1, 1, 0, 1], bool)
    base = {"N": np.int64(8), "tray": np.array([3]), "seeds_in_stock": 5_000_000_000}
    forms = [base | {"sprouted": x} for x in (flags, pd.Series(flags), pd.Series(flags, dtype="Int64"))]
    for data in ("data_loose.json", "data_bom.json", "data.R", *forms):
        np.testing.assert_array_equal(sample("data_types", data)["p"], fit["p"])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("N", 8.5),
        ("N", "8"),
        ("N", None),
        ("sprouted", [np.nan] + [1] * 7),
        ("sprouted", pd.Series([pd.NA] + [1] * 7, dtype="Int64")),
        ("tray", [2**31]),
    ],
)
def test_data_types_errors(name, value):
    data = json.loads((CASES / "data_types" / "data.json").read_text()) | {name: value}
    with pytest.raises(DataError, match=f"'{name}'"):
        sample("data_types", {key: value for key, value in data.items() if value is not None})


@BOTH
def test_gq_throws(backend):
    fit = sample("gq_throws", backend=backend)
    failed = fit["load"] > 0.75
    assert failed.shape == (4, 1000)
    assert_moments(fit["load"], 0.5, 0.288675)
    np.testing.assert_allclose(fit["spare"], 1 - fit["load"])
    np.testing.assert_array_equal(np.isnan(fit["alarms"]), failed)
    np.testing.assert_allclose(fit["before"][~failed], 2 * fit["load"][~failed])
    assert_moments(fit["alarms"][~failed][None], 3, np.sqrt(3))
    (warning,) = [warning for warning in fit.warnings if "overloaded at" in warning]
    assert str(failed.sum()) in warning.replace(",", "")


def test_layout():
    fit = sample("layout")
    centre = np.array([[11.0, 12, 13], [21, 22, 23]])
    assert (fit["m"].shape, fit["av"].shape, fit["lone"].shape) == ((4, 1000, 2, 3),) * 2 + ((4, 1000, 1),)
    for name, mean in (("m", centre), ("av", -centre), ("lone", 7)):
        assert_moments(fit[name], mean, 0.1)
    a, i, j = np.indices((2, 3, 4)) + 1
    assert (fit["tag"] == 100 * a + 10 * i + j).all()
    names, values = fit.columns()
    assert list(names[:3]) == ["m.1.1", "m.2.1", "m.1.2"]
    assert (values[..., list(names).index("tag.2.3.4")] == 234).all()
    for form in (centre, np.asfortranarray(centre), centre.tolist()):
        np.testing.assert_array_equal(sample("layout", {"centre": form})["m"], fit["m"])


def test_no_params(tmp_path, monkeypatch):
    import cmdstanpy

    without_cpp(monkeypatch, tmp_path)
    fit = sample("no_params")
    die, total = fit["die"], fit["total"]
    assert die.shape == (4, 1000, 2) and die.dtype.kind == total.dtype.kind == "i"
    assert set(die.ravel()) == set(range(1, 7))
    np.testing.assert_array_equal(total, die.sum(axis=2))
    assert_moments(total, 7, 2.41523)
    assert_moments(total == 7, 1 / 6, np.sqrt(5) / 6)
    assert np.abs(np.corrcoef([*total[:, 1:], *total[:, :-1]]) - np.eye(8)).max() < 4.5 / np.sqrt(999)
    fit.save(tmp_path / "out")
    read = cmdstanpy.from_output_files(tmp_path / "out")
    np.testing.assert_array_equal(read.stan_variable("total"), total.ravel())


def test_partial_inits():
    folder = CASES / "partial_inits"
    fit = sample("partial_inits", chains=2, inits=[folder / "init_1.json", folder / "init_2.json"])
    assert_moments(fit["well"], [[-60], [60]], 1)
    assert any("R-hat" in warning for warning in fit.warnings)
    assert_moments(fit["far"], 500, 5)
    assert_moments(fit["share"], [0.2, 0.3, 0.5], [0.120605, 0.138170, 0.150756])
    assert_moments(fit["free"], 0, 1)
    assert (sample("partial_inits", chains=2, inits=fit, draws=50)["well"].mean(axis=1) * [-1, 1] > 50).all()


@pytest.mark.parametrize(
    ("inits", "message"), [(None, "far must be at least 100"), ({"far": -1}, "'far'"), ({"wel": 1}, "'wel'")]
)
def test_partial_inits_errors(inits, message):
    with pytest.raises(InitializationError, match=message):
        sample("partial_inits", inits=inits)


@BOTH
def test_reject_trims_the_support(backend, capfd):
    fit = sample("reject_fatal", backend=backend)
    assert fit["x"].max() <= 2
    assert_moments(fit["x"], 1.202115, 0.602810)
    out, err = capfd.readouterr()
    assert out == "" and err.count("shelf ready, mode 0") == 1


@BOTH
def test_fatal_error_stops_the_command(backend):
    folder = CASES / "reject_fatal"
    result = command(folder / "model.stan", "--data", folder / "data_fatal.json", "--backend", backend)
    assert result.returncode != 0
    assert b"fence is broken" in result.stderr and b"model.stan', line 19" in result.stderr
    assert b"Traceback" not in result.stderr and b"shelf" not in result.stdout


def test_a_bad_index_on_stanli():
    with pytest.raises(ModelError, match=r"index 3 .*bad index"):
        sample("reject_fatal", "data_index.json", backend="stanli")


@needs_cpp
def test_a_bad_index_stops_the_run_with_its_line():
    with pytest.raises(SamplingError, match=r"index 3 out of range.*reject_fatal.model\.stan', line 21"):
        sample("reject_fatal", "data_index.json")


@BOTH
def test_include_stale(backend, tmp_path, monkeypatch):
    folder = shutil.copytree(CASES / "include_stale", tmp_path / "my runs (é)" / "2 models")
    program, anchor = folder / "8 t.stan", folder / "parts" / "anchor.stanfunctions"
    program.write_bytes(b"\xef\xbb\xbf" + (folder / "model.stan").read_bytes())
    monkeypatch.chdir(tmp_path)
    folder.chmod(0o555)
    before = sorted(folder.rglob("*"))
    first = Model(program, backend=backend)
    anchor.write_text(anchor.read_text().replace("5", "-5"))
    for model, expected in ((Model(program, backend=backend), -5), (first, 5)):
        fit = stanbounce.sample(model, seed=1)
        assert (fit["used"] == expected).all()
        assert_moments(fit["t"], expected, 0.5)
    assert sorted(folder.rglob("*")) == before
    monkeypatch.setattr(cpp, "_compile", None)  # Unchanged, so nothing may be compiled.
    assert Model(program, backend=backend).fingerprint != first.fingerprint


def test_include_stale_in_an_ascii_locale(tmp_path):
    folder = shutil.copytree(CASES / "include_stale", tmp_path / "my runs (é)")
    program = (folder / "model.stan").rename(folder / "é 8.stan")
    result = command(program, LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    assert result.returncode == 0, result.stderr
    assert "used" in json.dumps(json.loads(result.stdout))


def test_tuple_complex_without_cpp(tmp_path, monkeypatch):
    without_cpp(monkeypatch, tmp_path)
    with pytest.raises(ModelError, match=r"tuple.*--backend cpp"):
        sample("tuple_complex")


@needs_cpp
def test_tuple_complex(tmp_path):
    fit = sample("tuple_complex")
    names, values = fit.columns()
    column = {name: values[..., index] for index, name in enumerate(names)}
    for a in (1, 2):
        assert_moments(column[f"lantern.{a}:1"], 100 * a, 0.1)
        for k in (1, 2, 3):
            assert_moments(column[f"lantern.{a}:2.{k}"], 10 * a + k, 0.1)
    assert_moments(np.stack([fit["z"].real, fit["z"].imag], axis=-1), [3, -8], 0.1)
    i, j = np.indices((2, 3)) + 1
    assert (fit["phasor"] == 10 * i + j - (10 * i + j + 0.5) * 1j).all()
    assert fit["nest"][0, 0].tolist() == (4, (0.25, 9))
    np.testing.assert_array_equal(sample("tuple_complex", {"shift": (4, 0.25), "z0": 3 - 8j})["z"], fit["z"])
    sample("tuple_complex", inits=fit, draws=100, output=tmp_path / "out")
    assert stanbounce.resume(tmp_path / "out", draws=150)["z"].shape == (4, 150)


KNOWN = {
    "correlated_gaussian": {"x": (np.arange(1, 6), 2.0 ** np.arange(-2, 3))},
    "skewed_gamma": {"x": ([0.5, 1, 2.5], np.sqrt([0.25, 0.5, 1.25]))},
    "constrained": {
        "share": ([0.2, 0.3, 0.5], np.sqrt(np.array([0.16, 0.21, 0.25]) / 11)),
        "bounded": (0.6, 0.8),
        "sorted": (np.array([-1, 1]) / np.sqrt(np.pi), np.sqrt(1 - 1 / np.pi)),
    },
    "banana": {"x": (0, 1), "y": (0, np.sqrt(0.75))},
}


@pytest.mark.parametrize("name", KNOWN)
def test_shipped_programs_have_their_stated_answers(name):
    fit = stanbounce.sample(MODELS / f"{name}.stan", seed=1, draws=4000)
    for variable, (mean, sd) in KNOWN[name].items():
        assert_moments(fit[variable], mean, sd)
