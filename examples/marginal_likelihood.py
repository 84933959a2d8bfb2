"""How often the marginal likelihood is within its stated error of the closed form.

python examples/marginal_likelihood.py --runs 100
python examples/marginal_likelihood.py --runs 20 --bridgesampling    # against R's package, on the same draws
"""

import argparse
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import stanbounce


class Problem(NamedTuple):
    code: str
    data: dict
    truth: float


def regression() -> Problem:
    """Normal and inverse gamma priors, under which the outcomes are multivariate Student t."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(30, 4))
    y = x @ [1, -2, 0, 0.5] + rng.normal(size=30)
    code = """
    data { matrix[30, 4] x; vector[30] y; }
    parameters { vector[4] beta; real<lower=0> variance; }
    model {
      variance ~ inv_gamma(3, 2);
      beta ~ normal(0, 2 * sqrt(variance));
      y ~ normal(x * beta, sqrt(variance));
    }"""
    truth = stats.multivariate_t(shape=2 / 3 * (np.eye(30) + 4 * x @ x.T), df=6).logpdf(y)
    return Problem(code, {"x": x, "y": y}, truth)


def bounded() -> Problem:
    """A skewed posterior against a bound."""
    code = """
    data { int k; }
    parameters { real<lower=0, upper=1> p; }
    model {
      p ~ beta(0.5, 2);
      k ~ binomial(20, p);
    }"""
    return Problem(code, {"k": 1}, stats.betabinom(20, 0.5, 2).logpmf(1))


def hierarchical() -> Problem:
    """Fifty centred group means. Given their scale the outcomes are Gaussian, which leaves one integral."""
    rng = np.random.default_rng(2)
    error = rng.uniform(0.5, 1.5, 50)
    y = rng.normal(1, np.hypot(1, error))
    code = """
    data { vector[50] y; vector[50] error; }
    parameters { real mu; real<lower=0> tau; vector[50] theta; }
    model {
      mu ~ normal(0, 5);
      tau ~ lognormal(0, 0.5);
      theta ~ normal(mu, tau);
      y ~ normal(theta, error);
    }"""
    log_tau = np.linspace(-4, 3, 141)
    given = [stats.multivariate_normal(cov=25 + np.diag(np.exp(2 * t) + error**2)).logpdf(y) for t in log_tau]
    truth = special.logsumexp(given + stats.norm(0, 0.5).logpdf(log_tau)) + np.log(log_tau[1] - log_tau[0])
    return Problem(code, {"y": y, "error": error}, truth)


def with_target(code: str) -> str:
    def increment(found: re.Match[str]) -> str:
        return f"target += {found[2]}_{'lpmf' if found[2] == 'binomial' else 'lpdf'}({found[1]} | "

    return re.sub(r"(\w+) ~ (\w+)\(", increment, code)


BRIDGESAMPLING = """
data <- read.table("data.txt", col.names = c("y", "error"))
density <- function(x, data) {
  calls <<- calls + 1
  dnorm(x[1], 0, 5, TRUE) + dlnorm(x[2], 0, 0.5, TRUE) + sum(dnorm(x[-(1:2)], x[1], x[2], TRUE)) +
    sum(dnorm(data$y, x[-(1:2)], data$error, TRUE))
}
set.seed(1)
for (file in Sys.glob("draws*")) for (method in c("normal", "warp3")) {
  draws <- read.table(file)
  chains <- coda::mcmc.list(lapply(split(draws, rep(1:4, each = 1000)), coda::mcmc))
  lower <- setNames(c(-Inf, 0, rep(-Inf, 50)), names(draws))
  calls <- 0
  found <- bridgesampling::bridge_sampler(chains, log_posterior = density, data = data, lb = lower,
    ub = setNames(rep(Inf, 52), names(draws)), method = method, silent = TRUE)
  cat(sprintf("%.10g %d\\n", found$logml, calls))
}
"""


def against_bridgesampling(runs: int) -> None:
    problem, ours = hierarchical(), []
    model = stanbounce.Model.from_source(problem.code, problem.data)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "data.txt"), np.column_stack([problem.data["y"], problem.data["error"]]))
        for seed in range(1, runs + 1):
            fit = stanbounce.sample(model, seed=seed, cores=1)
            found = stanbounce.marginal_likelihood(fit)
            ours.append((found.log_value, found.evaluations))
            np.savetxt(Path(folder, f"draws{seed}"), np.concatenate(fit.columns()[1]))
        Path(folder, "bridge.R").write_text(BRIDGESAMPLING)
        printed = subprocess.check_output(["Rscript", "bridge.R"], cwd=folder, text=True)
    theirs = np.array(printed.split(), float).reshape(runs, 2, 2)
    print("| Method | Root mean square error | Evaluations |\n| --- | --- | --- |")
    names = "stanbounce", "bridgesampling, normal", "bridgesampling, warp3"
    for name, (values, costs) in zip(names, [np.transpose(ours), *theirs.transpose(1, 2, 0)], strict=True):
        print(f"| {name} | {np.sqrt(np.mean((values - problem.truth) ** 2)):.4f} | {costs.mean():,.0f} |")


def coverage(runs: int) -> None:
    print(
        "| Model | Written with | Runs within the error | Median error | Largest error |\n"
        + "| --- " * 5
        + "|"
    )
    seed = 0
    for make in (regression, bounded, hierarchical):
        problem = make()
        for spelling, code in {"~": problem.code, "target +=": with_target(problem.code)}.items():
            model, found = stanbounce.Model.from_source(code, problem.data), []
            for _ in range(runs):
                seed += 1
                found.append(stanbounce.marginal_likelihood(stanbounce.sample(model, seed=seed, cores=1)))
            within = sum(abs(one.log_value - problem.truth) <= one.error for one in found)
            errors = [one.error for one in found]
            cells = f"{within} of {runs} | {np.median(errors):.4f} | {max(errors):.4f}"
            print(f"| {make.__name__} | `{spelling}` | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--bridgesampling", action="store_true")
    arguments = parser.parse_args()
    (against_bridgesampling if arguments.bridgesampling else coverage)(arguments.runs)
