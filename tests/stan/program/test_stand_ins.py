"""Every stand-in against SciPy or NumPy, in each block where Stan allows it."""

import itertools

import numpy as np
import pytest
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist
from stan_programs import CASES, assert_moments, evaluate, load, named_outputs, outputs, without_cpp

import stanbounce
from stanbounce import SamplingError
from stanbounce.stan.backends import stanc
from stanbounce.stan.program.stand_ins.catalogue import catalogue
from stanbounce.targets.stan import StanTarget

A = np.array([[2, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 0.5]])
B = np.array([[0.0, 1.5, -2], [1, 0.3, 4], [-3, 0.7, 0.1]])
X = np.array([[0.3, -1], [2, 0.5], [-0.7, 0.1]])
GAMMA, RHO, L = np.array([[0.9, 0.1], [0.4, 0.6]]), np.array([0.3, 0.7]), np.linalg.cholesky(A)
DATA = {"A": A, "B": B, "X": X, "L": L, "G": GAMMA, "rho": RHO, "points": X, "v": B[1]}
HEAD = """data { matrix[3, 3] A, B, L; matrix[3, 2] X; matrix[2, 2] G; vector[2] rho;
    array[3] vector[2] points; vector[3] v; }"""


@pytest.fixture(autouse=True)
def _no_cpp(monkeypatch, tmp_path):
    without_cpp(monkeypatch, tmp_path)


def cut(cdf):
    return stats.rv_discrete(values=([1, 2, 3], np.diff([0, cdf(-1 - 0.5), cdf(1 - 0.5), 1])))


def hidden_paths(log_omega):
    paths = np.array(list(itertools.product((0, 1), repeat=3)))
    chain = RHO[paths[:, 0]] * GAMMA[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    return paths, chain * np.exp(log_omega[paths, range(3)].sum(axis=1))


def hidden_states(log_omega):
    paths, weights = hidden_paths(log_omega)
    return np.array([weights @ (paths == k) for k in (0, 1)]) / weights.sum()


GENERATORS = {
    "discrete_range_rng(-2, 4)": stats.randint(-2, 5),
    "discrete_range_rng(-2147483647, 2147483647) / 4294967294.0": stats.uniform(-0.5),
    "discrete_range_rng({1, 3}, 6)[2]": stats.randint(3, 7),
    "neg_binomial_rng(3, 0.5)": stats.nbinom(3, 1 / 3),
    "neg_binomial_rng(1e-3, 1e-5)": stats.nbinom(1e-3, 1e-5 / (1 + 1e-5)),
    "neg_binomial_rng([1, 3], {9, 1})[2]": stats.nbinom(3, 1 / 2),
    "beta_neg_binomial_rng(3, 6, 4)": stats.betanbinom(3, 6, 4),
    "yule_simon_rng(2.5)": stats.yulesimon(2.5),
    "ordered_logistic_rng(0.5, [-1, 1]')": cut(special.expit),
    "ordered_probit_rng(0.5, [-1, 1]')": cut(special.ndtr),
    "ordered_probit_rng(1e20, [-1e300, 1e20]') - 2": stats.bernoulli(0.5),
    "multinomial_rng([0.2, 0.3, 0.5, 0]', 9)[2]": stats.binom(9, 0.3),
    "multinomial_logit_rng([900, 900, -900]', 9)[2]": stats.binom(9, 0.5),
    "dirichlet_multinomial_rng([1, 2, 3]', 9)[2]": stats.betabinom(9, 2, 4),
    "bernoulli_logit_glm_rng(X, v, rho)[2]": stats.bernoulli(special.expit(0.3 + X[1] @ RHO)),
    "bernoulli_logit_glm_rng(X[1], v, rho)[2]": stats.bernoulli(special.expit(0.3 + X[0] @ RHO)),
    "hypergeometric_rng(7, 5, 4)": stats.hypergeom(9, 5, 7),
    "hypergeometric_rng(300, 200000, 700000)": stats.hypergeom(900000, 200000, 300),
    "beta_proportion_rng(0.25, 8)": stats.beta(2, 6),
    "skew_normal_rng(1, 2, -3)": stats.skewnorm(-3, 1, 2),
    "skew_normal_rng(1, 2, 1e308)": stats.halfnorm(1, 2),
    "skew_normal_rng([9, 1]', 2, [0, -3])[2]": stats.skewnorm(-3, 1, 2),
    "exp_mod_normal_rng(1, 2, 0.25)": stats.exponnorm(2, 1, 2),
    "skew_double_exponential_rng(1, 2, 0.2)": stats.laplace_asymmetric(0.5, 1, 2.5),
    "inv_chi_square_rng(5)": stats.invgamma(2.5, scale=0.5),
    "scaled_inv_chi_square_rng(5, 1e150)": stats.invgamma(2.5, scale=2.5e300),
    "frechet_rng(3, 2)": stats.invweibull(3, scale=2),
    "frechet_rng(0.05, 1e-200)": stats.invweibull(0.05, scale=1e-200),
    "rayleigh_rng({1, 2})[2]": stats.rayleigh(scale=2),
    "pareto_rng(2, 3)": stats.pareto(3, scale=2),
    "pareto_type_2_rng(1, 2, 3)": stats.lomax(3, 1, 2),
    "pareto_type_2_rng(0, 1, 1e20)": stats.expon(scale=1e-20),
    "loglogistic_rng(2, 3)": stats.fisk(3, scale=2),
    "von_mises_rng(1, 2)": stats.vonmises(2, 1),
    "von_mises_rng(0, 0)": stats.uniform(-np.pi, 2 * np.pi),
    "von_mises_rng(0, 1e20)": stats.norm(0, 1e-10),
    "lkj_corr_rng(4, 2)[2, 4]": stats.beta(3, 3, -1, 2),
    "lkj_corr_rng(3, 1e-3)[1, 3]": stats.beta(0.501, 0.501, -1, 2),
    "lkj_corr_cholesky_rng(3, 1)[2, 1]": stats.beta(1.5, 1.5, -1, 2),
    "quad_form(wishart_rng(2.5, A), v)": stats.chi2(2.5, scale=B[1] @ A @ B[1]),
    "wishart_cholesky_rng(4, L)[1, 1]": stats.chi(4, scale=L[0, 0]),
    "quad_form(inv_wishart_rng(6, A), v)": stats.invgamma(2, scale=B[1] @ A @ B[1] / 2),
    "inv_wishart_cholesky_rng(6, L)[1, 1] ^ 2": stats.invgamma(2, scale=A[0, 0] / 2),
    "sum(multi_normal_rng(v', A))": stats.norm(5.3, A.sum() ** 0.5),
    "sum(multi_normal_rng({-v, v}, A)[2])": stats.norm(5.3, A.sum() ** 0.5),
    "sum(multi_normal_cholesky_rng({-v', v'}, L)[2])": stats.norm(5.3, A.sum() ** 0.5),
    "sum(multi_student_t_rng(0.5, v, A))": stats.t(0.5, 5.3, A.sum() ** 0.5),
    "sum(multi_student_t_rng(3, {-v, v}, A)[2])": stats.t(3, 5.3, A.sum() ** 0.5),
    "sum(multi_student_t_cholesky_rng(3, v', L))": stats.t(3, 5.3, A.sum() ** 0.5),
    "hmm_latent_rng(X', G, rho)[1] - 1": stats.bernoulli(hidden_states(X.T)[1, 0]),
}


@pytest.mark.parametrize("call", GENERATORS)
def test_generators_have_the_right_distribution(call):
    code = f"{HEAD} transformed data {{ real once = {call}; }} generated quantities {{ real y = {call}; }}"
    draws = outputs(load(code, DATA), np.empty((4000, 0))).values
    points = GENERATORS[call].ppf(np.linspace(0.02, 0.995, 9))
    expected = GENERATORS[call].cdf(points)
    error = np.sqrt(expected * (1 - expected) / len(draws))
    assert not np.isnan(draws).any()
    assert (np.abs((draws <= points).mean(axis=0) - expected) <= 4.5 * error + 1e-9).all()


@pytest.mark.parametrize(
    "call",
    [
        "ordered_logistic_rng(0, [0, 1 / x]')",
        "ordered_probit_rng(0, [-1 / x, 0]')",
        "ordered_probit_rng(0, [1, x]')",
        "skew_normal_rng(0, 1, 1 / x)",
        "neg_binomial_rng({1.0, x}, 1)[1]",
        "frechet_rng(1, x)",
        "von_mises_rng(0, x / x)",
        "lkj_corr_rng(2, x)[1, 2]",
        "wishart_rng(1 + x, identity_matrix(2))[1, 1]",
        "multi_student_t_cholesky_rng(1, [0, 0]', [[1, 1 - x], [0, 1]])[1]",
        "multinomial_rng([x, 0.5]', 3)[1]",
    ],
)
def test_an_argument_that_stan_rejects_costs_only_that_draws_generated_quantities(call):
    model = load(f"parameters {{ real x; }} generated quantities {{ real y = {call}; }}")
    found = outputs(model, [[0]])
    assert found.n_failed == 1 and "_rng: " in found.failure


def test_containers_of_different_sizes_stop_the_run():
    with pytest.raises((SamplingError, stanbounce.ModelError), match="must match in size"):
        outputs(load("generated quantities { real y = pareto_rng({1, 2}, [1, 2, 3])[1]; }"), [[]])


def qr(matrix, mode):
    q, r = np.linalg.qr(matrix, mode)
    signs = np.r_[np.sign(r.diagonal()), np.ones(len(r) - min(r.shape))]
    return q * signs, signs[:, None] * r


def dynamic_linear_model(s):
    """The joint normal of X' (2 series, 3 times), with F = G = `GAMMA`, V = diag(s rho) and W = C0 = I."""
    power = np.linalg.matrix_power
    loads = np.block([[GAMMA.T @ power(GAMMA, t - k) * (k <= t) for k in range(4)] for t in (1, 2, 3)])
    covariance = loads @ loads.T + np.diag(np.tile(s * RHO, 3))
    return stats.multivariate_normal(loads[:, :2] @ RHO, covariance).logpdf(X.ravel())


def matern(r, order):
    return (1 + r + r**2 / 3 * (order == 5)) * np.exp(-r)


FUNCTIONS = {  # Of a real s, which is 0.7.
    "s * (int_step(s) + int_step(-s) + int_step(0) + modulus(7, 4))": lambda s: 4 * s,
    "s * discrete_range_cdf(2 | 1, 5)": lambda s: s * 0.4,
    "s * discrete_range_lcdf({2, 9} | 1, 5)": lambda s: s * np.log(0.4),
    "s * discrete_range_lccdf(2 | {1, 3}, 5)": lambda s: s * np.log(0.6),
    "inc_beta(2 * s, 3, s)": lambda s: special.betainc(2 * s, 3, s),
    "inv_inc_beta(2 * s, 3, s)": lambda s: special.betaincinv(2 * s, 3, s),
    "log(inv_inc_beta(0.1, 3, 1e-9 * s))": lambda s: np.log(special.betaincinv(0.1, 3, 1e-9 * s)),
    "norm1(v - s) + norm2({s, 2.0})": lambda s: np.abs(B[1] - s).sum() + np.hypot(s, 2),
    "distance(s * v, B[1])": lambda s: np.linalg.norm(s * B[1] - B[0]),
    "s * quantile(v, 0.3) + quantile(v', {0.0, 1.0})[2]": lambda s: s * np.quantile(B[1], 0.3) + 4,
    "s * to_int({-2.7, 1e9})[1] + to_int(v[3] + 0.9)": lambda s: 4 - 2 * s,
    "trace(s * B) + trace_dot(s * B, L)": lambda s: s * (np.trace(B) + np.trace(B @ L)),
    "trace_quad_form(B, s * X) + trace_quad_form(B, v)": (
        lambda s: s * s * np.trace(X.T @ B @ X) + B[1] @ B @ B[1]
    ),
    "trace_gen_quad_form(G, B, s * X)": lambda s: s * s * np.trace(GAMMA @ X.T @ B @ X),
    "sub_row(s * B, 2, 2, 2)": lambda s: s * B[1, 1:],
    "symmetrize_from_lower_tri(s * B)": lambda s: s * (np.tril(B) + np.tril(B, -1).T),
    "chol2inv(s * L)": lambda s: np.linalg.inv(s * s * A),
    "log_determinant_spd(A + s)": lambda s: np.linalg.slogdet(A + s)[1],
    "determinant(B + s) + determinant(-s * A)": lambda s: np.linalg.det(B + s) + np.linalg.det(-s * A),
    "matrix_power(s * B, 5) + matrix_power(B, 0)": lambda s: np.linalg.matrix_power(s * B, 5) + np.eye(3),
    "matrix_exp_multiply(s * A, X)": lambda s: linalg.expm(s * A) @ X,
    "scale_matrix_exp_multiply(s, A, X)": lambda s: linalg.expm(s * A) @ X,
    "csr_to_dense_matrix(2, 2, s * v, {2, 1, 2}, {1, 2, 4})": lambda s: s * np.array([[0, 1], [0.3, 4]]),
    "csr_matrix_times_vector(2, 2, v, {2, 1, 2}, {1, 2, 4}, s * rho)": lambda s: s * np.array([0.7, 2.89]),
    "qr_Q(B + s)": lambda s: qr(B + s, "complete")[0],
    "qr_R(X + s)": lambda s: qr(X + s, "complete")[1],
    "qr_thin_Q(X + s)": lambda s: qr(X + s, "reduced")[0],
    "qr_thin_R(X' + s)": lambda s: qr(X.T + s, "reduced")[1],
    "singular_values(X + s)": lambda s: linalg.svdvals(X + s),
    "prod(A + s) + prod({s, 2.0})": lambda s: (A + s).prod() + 2 * s,
    "s > 0 ? quad_form_diag(A, s * v)[1, 2] : 0": lambda s: 0.18 * s * s,
    "log_mix(s, -1, -2)": lambda s: special.logsumexp([-1, -2], b=[s, 1 - s]),
    "log_mix([s, 1 - s], points)": lambda s: special.logsumexp(X, axis=1, b=[s, 1 - s]).sum(),
    "gp_dot_prod_cov(points, s)": lambda s: s * s + X @ X.T,
    "gp_periodic_cov({1.0, 2.5}, 2, 3, s)": (
        lambda s: 4 * np.exp(-2 * np.sin(np.pi * 1.5 * (1 - np.eye(2)) / s) ** 2 / 9)
    ),
    "gp_exp_quad_cov(points, points[2:3], 2, s)": lambda s: 4 * np.exp(-((cdist(X, X[1:]) / s) ** 2) / 2),
    "gp_exp_quad_cov(points, 2, s)": lambda s: 4 * np.exp(-((cdist(X, X) / s) ** 2) / 2),
    "gp_exp_quad_cov(points, 1, {2, s})": lambda s: np.exp(-(cdist(X / [2, s], X / [2, s]) ** 2) / 2),
    "gp_exponential_cov({1.0}, {1.0, 3.0}, 2, s)": lambda s: 4 * np.exp([[0, -2 / s]]),
    "gp_matern32_cov(points, points, 1, {s, 2})": lambda s: matern(3**0.5 * cdist(X / [s, 2], X / [s, 2]), 3),
    "gp_matern52_cov(points, points, 1, s)": lambda s: matern(5**0.5 * cdist(X, X) / s, 5),
    "hmm_marginal(s * X' - 1000, G, rho)": lambda s: np.log(hidden_paths(s * X.T)[1].sum()) - 3000,
    "s * hmm_hidden_state_prob(X', G, rho)": lambda s: s * hidden_states(X.T),
    "gaussian_dlm_obs_lpdf(X' | G, G, s * rho, identity_matrix(2), rho, identity_matrix(2))": (
        dynamic_linear_model
    ),
}


@pytest.mark.parametrize("call", FUNCTIONS)
def test_functions_have_the_right_value_in_every_block_and_the_right_gradient(call):
    exact = FUNCTIONS[call]
    weights = np.cos(np.arange(np.size(exact(0.7))))

    def total(s):
        return weights @ np.ravel(exact(s), order="F")

    flat = f"to_vector({call})" if np.ndim(exact(0.7)) else f"[{call}]'"
    value = f"dot_product({weights.tolist()}, {flat})"
    model = load(
        f"""{HEAD} transformed data {{ real fixed; {{ real s = 0.7; fixed = {value}; }} }}
        parameters {{ real s; }} model {{ target += {value}; }}
        generated quantities {{ real first = fixed, last = {value}; }}""",
        DATA,
    )
    found, (density, gradient) = named_outputs(model, [0.7]), evaluate(StanTarget(model).open(), [0.7])
    np.testing.assert_allclose([found["first"], found["last"], density], total(0.7), rtol=1e-10)
    np.testing.assert_allclose(gradient, (total(0.7 + 1e-5) - total(0.7 - 1e-5)) / 2e-5, rtol=1e-6, atol=1e-7)


def test_every_stand_in_is_tested():
    """The others are helpers, whose names Stan does not know."""
    for name in catalogue():
        if not any(f"{name}(" in call for call in (*GENERATORS, *FUNCTIONS)):
            assert "undeclared identifier" in stanc.syntax_error(f"model {{ print({name}()); }}").lower()


def test_a_density_with_a_stand_in_can_follow_a_tilde():
    statement = "X' ~ gaussian_dlm_obs(G, G, s * rho, identity_matrix(2), rho, identity_matrix(2));"
    handle = StanTarget(load(f"{HEAD} parameters {{ real s; }} model {{ {statement} }}", DATA)).open()
    change = evaluate(handle, [2])[0] - evaluate(handle, [1])[0]
    assert change == pytest.approx(dynamic_linear_model(2) - dynamic_linear_model(1))


def test_a_programs_own_function_is_left_alone():
    code = """functions { real norm2(real x, real y) { return 7; } int positive(real x) { return 5; }
        real sigma() { return 1; } }
        generated quantities { real y = norm2(1, 2) + positive(1) + 0 * rayleigh_rng(1); }"""
    assert named_outputs(load(code))["y"] == 12


def test_a_refusal_elsewhere_leaves_stanlis_own_function_in_the_density():
    model = load("""transformed data { real c = log_mix(0.5, 1, 1); } parameters { real x; }
        model { target += log_mix(0.5, x, c); }""")
    assert "target += log_mix" in model._loaded.build.code
    assert evaluate(StanTarget(model).open(), [1])[0] == pytest.approx(1)


def test_missing_rng():
    fit = stanbounce.sample(CASES / "missing_rng" / "model.stan", seed=1)
    assert_moments(fit["mu"], 0, 1)
    np.testing.assert_array_equal(fit["twice"], 2 * fit["mu"])
    assert stats.kstest(fit["prior_cor"].ravel(), stats.uniform(-1, 2).cdf).pvalue > 1e-4
