import json

import numpy as np
import pytest

import stanbounce
from stanbounce.cli import run


def test_predictions_and_the_marginal_likelihood(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.stan").write_text(
        "transformed data { real y = 0; } parameters { real<lower=0> x; } "
        "model { x ~ normal(0, 2); target += normal_lpdf(y | x, 2); }"
    )
    (tmp_path / "p.stan").write_text(
        "data { real k; } parameters { real x; } generated quantities { real y = k * x; }"
    )
    (tmp_path / "new.json").write_text('{"k": 3}')
    fit = stanbounce.sample("m.stan", seed=1, output="out")
    assert (
        run(
            [
                "generate-quantities",
                "p.stan",
                "--fit",
                "out",
                "--data",
                "new.json",
                "--keep",
                "y",
                "--output",
                "new",
                "--json",
            ]
        )
        == 0
    )
    assert list(json.loads(capfd.readouterr().out)["summary"]) == ["lp__", "y"]
    np.testing.assert_array_equal(stanbounce.load("new")["y"], 3 * fit["x"])

    assert run(["marginal-likelihood", "out", "--json"]) == 0
    found = json.loads(capfd.readouterr().out)
    assert found["log_value"] == pytest.approx(-np.log(16 * np.pi) / 2, abs=2 * found["error"])
    assert found["log_integral"] == pytest.approx(found["log_value"] - np.log(2), abs=2 * found["error"])
    assert run(["marginal-likelihood", "out", "--observed", "y"]) == 0
    assert f"Log marginal likelihood of y: {found['log_value']:.4f}" in capfd.readouterr().out
    assert run(["marginal-likelihood", "out", "--observed", "y,z"]) == 1
    assert "not 'z'" in capfd.readouterr().err
    assert run(["marginal-likelihood", "new"]) == 1
    assert "a fit that sample made" in capfd.readouterr().err
