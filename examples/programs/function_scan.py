"""Stan's densities, generators and solvers, in each block that may hold them, on one thread and on two.

Each program must sample, or be refused by name. It runs in a child process, forked from one that has compiled
everything, so that a crash is counted and costs nothing else. The blocks must also agree on its value.
"""

import argparse
import logging
import multiprocessing
import re
import sys
from collections import Counter

import numpy as np

import stanbounce

# Each distribution's variate and arguments, in terms of a parameter s near 0.5, and then its other functions.
CUMULATIVE, RNG = "cdf lcdf lccdf", "rng"
ALL = f"{CUMULATIVE} {RNG}"
DISCRETE = {
    "bernoulli": ("0", "s", ALL),
    "bernoulli_logit": ("1", "s", RNG),
    "bernoulli_logit_glm": ("{1, 0}", "S, p, p", RNG),
    "beta_binomial": ("1", "4, s, 2", ALL),
    "beta_neg_binomial": ("1", "2, 9 + s, 2", ALL),
    "binomial": ("1", "4, s", ALL),
    "binomial_logit": ("1", "4, s", ""),
    "binomial_logit_glm": ("{1, 0}", "{3, 3}, S, s, p", ""),
    "categorical": ("1", "p", RNG),
    "categorical_logit": ("1", "p", RNG),
    "categorical_logit_glm": ("{1, 2}", "S, p, S", ""),
    "dirichlet_multinomial": ("{1, 2}", "p", ""),
    "discrete_range": ("2", "1, 4", ALL),
    "hypergeometric": ("1", "2, 3, 4", RNG),
    "multinomial": ("{1, 2}", "p", ""),
    "multinomial_logit": ("{1, 2}", "p", ""),
    "neg_binomial": ("1", "s, 2", ALL),
    "neg_binomial_2": ("1", "s, 2", ALL),
    "neg_binomial_2_log": ("1", "s, 2", RNG),
    "neg_binomial_2_log_glm": ("{1, 0}", "S, s, p, 2", ""),
    "ordered_logistic": ("1", "s, [s, 2]'", RNG),
    "ordered_logistic_glm": ("{1, 2}", "S, p, [s, 2]'", ""),
    "ordered_probit": ("1", "s, [s, 2]'", RNG),
    "poisson": ("1", "s", ALL),
    "poisson_binomial": ("1", "p", ALL),
    "poisson_log": ("1", "s", RNG),
    "poisson_log_glm": ("{1, 0}", "S, s, p", ""),
    "yule_simon": ("2", "5 + s", ALL),
}
CONTINUOUS = {
    **dict.fromkeys(["chi_square", "exponential", "inv_chi_square", "rayleigh"], ("0.7", "s", ALL)),
    **dict.fromkeys(
        re.findall(
            r"\w+",
            """beta cauchy double_exponential frechet gamma gumbel inv_gamma logistic
            lognormal normal pareto scaled_inv_chi_square uniform von_mises weibull""",
        ),
        ("0.7", "s, 2", ALL),
    ),
    **dict.fromkeys(
        ["exp_mod_normal", "pareto_type_2", "skew_double_exponential", "skew_normal", "student_t"],
        ("0.7", "s, 2, 0.3", ALL),
    ),
    "beta_proportion": ("0.7", "s, 2", "lcdf lccdf rng"),
    "loglogistic": ("0.7", "s, 2", "cdf rng"),
    "std_normal": ("s", "", ALL),
    "wiener": ("0.7", "2, 0.1, s, s", ""),
    "normal_id_glm": ("p", "S, s, p, 2", ""),
    "dirichlet": ("p", "[s, 2]'", RNG),
    "gaussian_dlm_obs": ("S", "S, S, S, S, p, S", ""),
    "inv_wishart": ("S", "4 + s, S", RNG),
    "inv_wishart_cholesky": ("L", "4 + s, L", RNG),
    "lkj_corr": ("S", "1 + s", ""),
    "lkj_corr_cholesky": ("L", "1 + s", ""),
    "multi_gp": ("S", "S, p", ""),
    "multi_gp_cholesky": ("S", "L, p", ""),
    "multi_normal": ("p", "-p, S", RNG),
    "multi_normal_cholesky": ("p", "-p, L", RNG),
    "multi_normal_prec": ("p", "-p, S", ""),
    "multi_student_t": ("p", "4, -p, S", RNG),
    "multi_student_t_cholesky": ("p", "4, -p, L", RNG),
    "wishart": ("S", "4 + s, S", RNG),
    "wishart_cholesky": ("L", "4 + s, L", RNG),
}
OLD_ARGUMENTS = "{s}, {1.0}, {1}"
OTHERS = [
    *(f"{name}_rng(p, 3)" for name in ("multinomial", "multinomial_logit", "dirichlet_multinomial")),
    *(f"{name}_rng(2, 1 + s)" for name in ("lkj_corr", "lkj_corr_cholesky")),
    *(f"{name}(S, [p', p'], p)" for name in ("hmm_marginal", "hmm_latent_rng")),
    "wiener_lpdf(0.7 | 2, 0.1, s, s, 0.1)",
    *(f"ode_{name}(decay, p, 0, {{1.0}}, s)[1][1]" for name in ("rk45", "bdf", "adams", "ckrk")),
    *(
        f"ode_{name}_tol(decay, p, 0, {{1.0}}, 1e-8, 1e-8, 10000, s)[1][1]"
        for name in ("rk45", "bdf", "adams", "ckrk")
    ),
    "ode_adjoint_tol_ctl(decay, p, 0, {1.0}, 1e-8, [1e-8, 1e-8]', 1e-8, [1e-8, 1e-8]', 1e-8, 1e-8, 10000, "
    "150, 1, 2, 2, s)[1][1]",
    *(
        f"integrate_ode_{name}(old_decay, {{1.0}}, 0, {{1.0}}, {OLD_ARGUMENTS})[1, 1]"
        for name in ("rk45", "bdf", "adams")
    ),
    "dae(residual, [1]', [-s]', 0, {1.0}, s)[1][1]",
    "dae_tol(residual, [1]', [-s]', 0, {1.0}, 1e-8, 1e-8, 10000, s)[1][1]",
    *(f"solve_{name}(cubic, [1]', s)[1]" for name in ("newton", "powell")),
    *(f"solve_{name}_tol(cubic, [1]', 1e-8, 1e-6, 200, s)[1]" for name in ("newton", "powell")),
    *(f"algebra_solver{name}(old_cubic, [1]', p, {{1.0}}, {{1}})[1]" for name in ("", "_newton")),
    f"integrate_1d(integrand, 0, 1, {OLD_ARGUMENTS})",
    "reduce_sum(part, {1.0, 2.0}, 1, s)",
    "map_rect(shard, p, {p}, {{1.0}}, {{1}})[1]",
    "matrix_exp(S)[1, 2]",
]
OLD_SIGNATURE = "array[] real k, array[] real x_r, array[] int x_i"
FUNCTIONS = {
    "decay": "vector decay(real t, vector y, real k) { return -k * y; }",
    "old_decay": f"array[] real old_decay(real t, array[] real y, {OLD_SIGNATURE}) {{ return {{-k[1]}}; }}",
    "residual": "vector residual(real t, vector y, vector slope, real k) { return slope + k * y; }",
    "cubic": "vector cubic(vector y, real k) { return y .* y .* y - k; }",
    "old_cubic": "vector old_cubic(vector y, vector k, array[] real r, array[] int i) { return y^3 - k[1]; }",
    "integrand": f"real integrand(real x, real gap, {OLD_SIGNATURE}) {{ return exp(k[1] * x); }}",
    "part": "real part(array[] real y, int first, int last, real k) { return normal_lpdf(y | k, 1); }",
    "shard": "vector shard(vector a, vector b, array[] real r, array[] int i) { return a .* b; }",
}
LOCALS = """vector[2] p = [s, 1 - s]'; matrix[2, 2] S = [[1, s], [s, 1]];
    matrix[2, 2] L = [[1, 0], [s, sqrt(1 - s * s)]];"""
PARAMETERS = "parameters { real<lower=0.4, upper=0.6> s; }"
BLOCKS = {
    "transformed data": f"transformed data {{ real fixed; {{ real s = 0.5; {LOCALS} fixed = CALL; }} }}"
    f"{PARAMETERS} generated quantities {{ real value = fixed; }}",
    "model": f"{PARAMETERS} model {{ {LOCALS} target += CALL; }}",
    **{
        block: f"{PARAMETERS} {block} {{ real value; {{ {LOCALS} value = CALL; }} }}"
        for block in ("transformed parameters", "generated quantities")
    },
}
SECONDS = 120


def calls():
    for table, density in ((DISCRETE, "lpmf"), (CONTINUOUS, "lpdf")):
        for name, (variate, arguments, others) in table.items():
            for suffix in (density, *others.split()):
                given = arguments if suffix == RNG else f"{variate} | {arguments}" if arguments else variate
                yield f"{name}_{suffix}({given})"
    yield from OTHERS


def program(call, block):
    if re.match(r"\w*(?:multi|dirichlet|glm|wishart|lkj|hmm)\w*_rng", call):
        call = f"sum({call})"
    used = " ".join(FUNCTIONS.get(word, "") for word in re.findall(r"\w+", call))
    return f"functions {{ {used} }} " + BLOCKS[block].replace("CALL", call)


def attempt(call, block):
    """What happened, and the call's value at s = 0.5."""
    try:
        model = stanbounce.Model.from_source(program(call, block), {}, backend="stanli")
        for cores in (1, 2):
            fit = stanbounce.sample(model, chains=2, draws=20, warmup=10, seed=1, cores=cores, progress=False)
            assert np.isfinite(fit.columns()[1]).all(), fit.warnings
        peer, middle = model.bridgestan(), np.zeros(1)
        if block == "model":
            return "sampled", peer.log_density(middle) - np.log(0.2 / 4)
        row = peer.param_constrain(middle, include_tp=True, include_gq=True, rng=peer.new_rng(1))
        return "sampled", row[-1]
    except stanbounce.StanBounceError as error:
        named = "cannot run" in str(error) and call.partition("(")[0] in str(error)
        return "refused" if named else "failed", str(error)


def in_a_child(call, block):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(attempt(call, block)))
    child.start()
    child.join(SECONDS)
    child.kill()
    child.join()
    return ours.recv() if child.exitcode == 0 else ("died", f"exit code {child.exitcode}")


def scan(pattern):
    counts = Counter()
    for call in filter(re.compile(pattern).match, calls()):
        random, values = "_rng(" in call, {}
        for block in ("transformed data", "generated quantities") if random else BLOCKS:
            outcome, detail = in_a_child(call, block)
            counts[outcome] += 1
            if outcome == "sampled":
                values[block] = detail
            else:
                print(f"{outcome}: {call} in {block}" + f": {detail}" * (outcome != "refused"), flush=True)
        if values and not random and not np.ptp(list(values.values())) < 1e-4:
            counts["disagreed"] += 1
            print(f"disagreed: {call}: {values}", flush=True)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="A regular expression for the start of the calls to try.")
    only = parser.parse_args().only
    logging.disable(logging.WARNING)
    for block in BLOCKS:  # So that no child has anything to compile or import.
        attempt("normal_lpdf(s | 0, 1)", block)
    counts = scan(only)
    print(
        ", ".join(f"{counts[word]} {word}" for word in ("sampled", "refused", "failed", "disagreed", "died"))
    )
    sys.exit(bool(counts.keys() - {"sampled", "refused"}))
