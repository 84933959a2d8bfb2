import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
CHECKS = """
if (!all(nzchar(c(system.file(package = "brms"), system.file(package = "lme4"))))) quit(status = 77)
source("%s")
mixed <- lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
failure <- function(...)
  tryCatch(brm_stanbounce(Reaction ~ Days, lme4::sleepstudy, ...), error = conditionMessage)
raw <- suppressWarnings(brm_stanbounce(
  Reaction ~ Days, lme4::sleepstudy, gaussian(), pri = prior(normal(-50, 0.01)), rename = FALSE, chains = 2,
  draws = 50, thin = 3, target_accept = 0.9, seed = 1, args = "--save-warmup"))
jsonlite::write_json(digits = NA, path = "found.json", list(
  class = class(fit), variables = variables(fit), predicted = dim(predicted),
  elpd = criterion$estimates[1, 1],
  fixed = fixef(fit)[, 1:2], their_fixed = coef(summary(mixed))[, 1:2],
  random = ranef(fit)$Subject[, "Estimate", ], their_random = as.matrix(lme4::ranef(mixed)$Subject),
  scales = c(VarCorr(fit)$Subject$sd[, 1], VarCorr(fit)$residual__$sd[, 1]),
  their_scales = c(attr(lme4::VarCorr(mixed)$Subject, "stddev"), sigma(mixed)),
  line = range(effects$Days$estimate__), mean = mean(predicted),
  failures = c(failure(iter = 10), failure(chains = 0), failure(command = "nowhere"),
    failure(priors = prior(normal(0, 1))), failure(silent = 2), failure(adapt_delta = 0.9),
    failure(stanvars = stanvar(c(1, NA), "gap")), failure(chains = 1:2),
    failure(stanvars = stanvar(factor(c(7, 9)), "kind", "int kind[2];")),
    failure(args = c("--max-time", "1e-6"))),
  raw = variables(raw), raw_draws = as.matrix(raw$fit)[, "b[1]"],
  written = c(.stan_json(array(1:12, c(2, 3, 2))), .stan_json(c(1 / 3, -Inf, NA)), .stan_json(as.array(5)))
))
"""
FAILURES = [
    *(
        "`iter`",
        "chains must be at least 1",
        "Cannot find",
        "Did you mean `prior`?",
        "`silent`",
        "`adapt_delta`",
    ),
    *("`gap` holds NA", "`chains` must be one number", "`kind` holds a factor", "or give `output`"),
]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_the_sleep_study_agrees_with_lme4(tmp_path):
    program = tmp_path / "stanbounce"
    program.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m stanbounce "$@"\n')
    program.chmod(0o755)
    (tmp_path / "checks.R").write_text(CHECKS % (ROOT / "examples" / "brms.R").as_posix())
    variables = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        ["Rscript", "checks.R"], cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
    )
    if done.returncode == 77:
        pytest.skip("brms or lme4 is not installed")
    assert done.returncode == 0, done.stderr
    assert "cor(Intercept,Days)" in done.stdout
    found = json.loads((tmp_path / "found.json").read_text())
    assert (found["class"], found["predicted"]) == (["brmsfit"], [4000, 180])
    assert "r_Subject[308,Days]" in found["variables"]
    assert not [name for name in found["variables"] if name.startswith(("z_1", "L_1", "Cor_1", "n_"))]

    # lme4 takes the scales as known, and has no priors. A scale's posterior mean lies above its mode.
    (ours, our_errors), (theirs, errors) = np.transpose(found["fixed"]), np.transpose(found["their_fixed"])
    assert (np.abs(ours - theirs) < 0.15 * errors).all()
    np.testing.assert_allclose(our_errors, errors, rtol=0.2)
    np.testing.assert_allclose(found["scales"], found["their_scales"], rtol=0.15)
    assert (
        np.abs(np.subtract(found["random"], found["their_random"])) < 0.1 * np.array(found["scales"][:2])
    ).all()
    np.testing.assert_allclose(found["line"], [theirs[0], theirs[0] + 9 * theirs[1]], rtol=0.01)
    assert found["mean"] == pytest.approx([theirs[0] + 4.5 * theirs[1]], rel=0.01)
    assert np.isfinite(found["elpd"]).all()

    for words, message in zip(FAILURES, found["failures"], strict=True):
        assert words in message and "stanbounce resume" not in message
    assert "b[1]" in found["raw"] and "b_Days" not in found["raw"]
    np.testing.assert_allclose(found["raw_draws"], np.full(100, -50), atol=0.1)
    array, numbers, lone = map(json.loads, found["written"])
    np.testing.assert_array_equal(array, np.arange(1, 13).reshape((2, 3, 2), order="F"))
    assert (numbers, lone) == ([1 / 3, "-Inf", "NaN"], [5])
