"""A script for cmdstanpy 1.3 or 2. Its argument is the line that switches it to stanbounce."""

import logging
import shutil
import sys
from logging.handlers import BufferingHandler
from pathlib import Path

import cmdstanpy
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stan_programs import assert_moments

import stanbounce

exec(sys.argv[1])
logging.getLogger("cmdstanpy").addHandler(log := BufferingHandler(10**6))
(here := Path("with space").absolute()).mkdir()
(here / "prior.stan").write_text("w ~ dirichlet([2, 3, 5]');")
(here / "model.stan").write_text("""data { real rate; } parameters { real<lower=0> s; simplex[3] w; }
model { s ~ gamma(5, rate);
#include prior.stan
} generated quantities { matrix[2, 3] m = [s * w', w']; int big = 1234567891; }""")
shutil.copy(shutil.which("true"), here / "model")  # As if the real CmdStan had just built it.
model, data = cmdstanpy.CmdStanModel(stan_file=here / "model.stan"), {"rate": 2}
assert model.src_info()["generated quantities"]["m"] == {"type": "real", "dimensions": 2}

fit = model.sample(data, seed=1, show_progress=False, save_warmup=True, iter_warmup=99, thin=2, sig_figs=6)
assert fit.draws(inc_warmup=True).shape == (50 + 500, 4, 7 + 11)
assert_moments(fit.s.reshape(4, -1), 2.5, 5**0.5 / 2)
assert (fit.big == 1234567891).all() and (fit.step_size > 0).all() and fit.inv_metric.shape == (4, 3)
summary = fit.summary()
assert list(summary.index[:8]) == ["lp__", "s", "w[1]", "w[2]", "w[3]", "m[1,1]", "m[1,2]", "m[1,3]"]
assert_allclose(summary.loc["s", ["Mean", "95%"]], [fit.s.mean(), np.quantile(fit.s, 0.95)], rtol=1e-5)
assert "no problems detected" in fit.diagnose()
assert not [record for record in log.buffer if record.levelno >= logging.WARNING]

# With six digits the simplexes are off by more than Stan allows.
assert_allclose(model.generate_quantities(data, fit).m, fit.m, rtol=1e-4)
ours = stanbounce.generate_quantities(here / "model.stan", data, fit=fit)
assert_allclose(ours["m"].reshape(-1, 2, 3), fit.m, rtol=1e-4)

mode = model.optimize(data, seed=1)
assert_allclose([mode.s, *mode.w], [2, 1 / 7, 2 / 7, 4 / 7], rtol=1e-3)
assert_moments(np.log(model.laplace_sample(data, seed=1).s)[None], np.log(2.5), 5**-0.5)
advi = model.variational(data, seed=1, iter=1000, require_converged=False)  # The ELBO is near 0.
assert_allclose(advi.stan_variable("s", mean=False).mean(), 2.5, rtol=0.2)
paths = model.pathfinder(data, seed=1)
assert_allclose(paths.w.mean(axis=0), [0.2, 0.3, 0.5], atol=0.03)
point = {"s": 2.0, "w": [0.2, 0.3, 0.5]}
lp = 4 * np.log(2) - 4 + np.log(point["w"]) @ [1, 2, 4]
assert_allclose(model.log_prob(point, data, jacobian=False).iloc[0, :2], [lp, 0], atol=1e-6)
assert (model.diagnose(point, data)["error"].abs() < 1e-6).all()
assert_array_equal(model.sample(data, inits=point, chains=1, fixed_param=True, iter_sampling=3).s, [2] * 3)

short = model.sample(
    data, inits=paths.create_inits(1, 2), chains=2, iter_sampling=20, force_one_process_per_chain=False
)
assert any("warning from stanbounce" in r.getMessage() and "ESS" in r.getMessage() for r in log.buffer)
assert "ESS" in short.diagnose()
with pytest.raises(RuntimeError, match="needs the variable 'rate'"):
    model.sample(chains=1, show_progress=False)
print(cmdstanpy.__version__)
