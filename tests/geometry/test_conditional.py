"""The conditional map finds the form of a model from its gradients, and is exact on a linear Gaussian one."""

import numpy as np
import pytest
from map_suite import jacobian
from scipy import sparse

from stanbounce import Model
from stanbounce.geometry.conditional import fit as conditional_fit
from stanbounce.geometry.conditional.curvature import Hessians, find_pattern
from stanbounce.geometry.latent import fit_conditionals
from stanbounce.geometry.map import Cloud
from stanbounce.targets.stan import StanTarget
from stanbounce.warmup.probing import Outline, Prober

DATA = """functions {
  vector recur(vector e, vector r) {
    vector[rows(e)] s = e;
    for (n in 2:rows(e)) for (k in 1:rows(r)) if (k < n) s[n] += r[k] * s[n - k];
    return s;
  }
}
transformed data {
  int N = 60; int G = 10;
  vector[N] x = sin(linspaced_vector(N, 1, 500)^1.1); vector[N] w = cos(linspaced_vector(N, 3, 300)^1.2);
  vector[N] y = x + 2 * sin(linspaced_vector(N, 1, 90)^1.5);
  matrix[N, G] X = to_matrix(sin(linspaced_vector(N * G, 1, 900)^1.3), N, G);
  matrix[N, 40] W = to_matrix(sin(linspaced_vector(N * 40, 1, 3000)^1.3), N, 40);
  array[N] int g; array[N] int h;
  for (n in 1:N) { g[n] = 1 + (n - 1) %/% 6; h[n] = 1 + n % 7; }
}"""
WIDE = "to_matrix(sin(linspaced_vector(N * 250, 1, 20000)^1.3), N, 250)"
# Parameters besides `a` and `sigma`, the mean of `y` with what else the model needs, and the number of
# parents.
MODELS = {
    "non-centred": ("real<lower=0> t; vector[G] z;", "t * z[g]", "z ~ std_normal();", 2),
    "log scale, wide prior": ("vector[G] z; real t;", "exp(t / 2) * z[g]", "z ~ normal(0, 3);", 2),
    "bounded scale": ("real<lower=0, upper=5> t; vector[G] z;", "t * z[g]", "z ~ std_normal();", 2),
    "multiplier": ("real<lower=0> t; vector<multiplier=t>[G] b;", "b[g]", "b ~ normal(0, t);", 2),
    "centred": ("real m; real<lower=0, upper=9> t; vector[G] b;", "b[g]", "b ~ normal(m, t);", 2),
    "precision": ("vector[G] b; real<lower=0> t;", "b[g]", "b ~ normal(1, inv_sqrt(t));", 2),
    "crossed, one of each": (
        "vector<lower=0>[2] t; vector[G] z; vector[7] b;",
        "t[1] * z[g] + b[h]",
        "z ~ std_normal(); b ~ normal(0, t[2]);",
        3,
    ),
    "three correlated terms": (
        "cholesky_factor_corr[3] L; matrix[3, G] z; vector<lower=0>[3] t;",
        "rows_dot_product(z[:, g]' * diag_pre_multiply(t, L)', append_col(x^0, append_col(x, w)))",
        "to_vector(z) ~ std_normal(); L ~ lkj_corr_cholesky(2);",
        7,
    ),
    "two terms, by groups": (
        "array[G] vector[2] z; vector<lower=0>[2] t; cholesky_factor_corr[2] L;",
        "(t[1] + t[2] * x * L[2, 1]) .* to_vector(z[g, 1]) + t[2] * L[2, 2] * x .* to_vector(z[g, 2])",
        "for (j in 1:G) z[j] ~ std_normal();",
        4,
    ),
    "centred, correlated": (
        "array[G] vector[2] b; vector[2] m; vector<lower=0>[2] t; corr_matrix[2] R;",
        "to_vector(b[g, 1]) + x .* to_vector(b[g, 2])",
        "b ~ multi_normal(m, quad_form_diag(R, t)); m ~ normal(0, 3);",
        4,
    ),
    "centred, covariance": (
        "array[G] vector[2] b; cov_matrix[2] S;",
        "to_vector(b[g, 1]) + x .* to_vector(b[g, 2])",
        "b ~ multi_normal([0, 1]', S);",
        4,
    ),
    "autoregression": (
        "real<lower=-1, upper=1> r; real<lower=0> t; real m; vector[N] s;",
        "s",
        "s[1] ~ normal(m, t / sqrt(1 - r^2)); s[2:] ~ normal(m + r * (s[:N - 1] - m), t); m ~ normal(0, 2);",
        3,
    ),
    "regularised horseshoe": (
        "vector[G] z; vector<lower=0>[G] l; real<lower=0> t; real<lower=0> c;",
        "X * (z .* l * t * c ./ sqrt(c^2 + t^2 * l^2))",
        "z ~ std_normal(); l ~ cauchy(0, 1);",
        13,
    ),
    "a slab that is all but idle": (
        "vector[40] z; vector<lower=0>[40] l; real<lower=0> t; real<lower=0> c;",
        "W * (z .* l^3 * t * c ./ sqrt(c^2 + t^2 * l^6 / 10000))",
        "z ~ std_normal(); l ~ cauchy(0, 1);",
        43,
    ),
    "horseshoe by angles, scaled by the noise": (
        "vector[G] z; vector<lower=0, upper=pi() / 2>[G] l; real<lower=0, upper=pi() / 2> t;",
        "X * (z .* tan(l) * tan(t) * sigma)",
        "z ~ std_normal();",
        12,
    ),
    "centred horseshoe": (
        "vector[40] b; vector<lower=0>[40] l; real<lower=0> t;",
        "W * b",
        "b ~ normal(0, l * t); l ~ cauchy(0, 1);",
        42,
    ),
    "centred with two local variances": (
        "vector<lower=0>[G] v; vector[G] b; vector<lower=0>[G] p;",
        "X * b",
        "b ~ normal(0, sigma * sqrt(v ./ p));",
        21,
    ),
    "each partly centred in its own degree": (
        "vector[40] e; vector<lower=0>[40] l; real<lower=0> t;",
        "W * (e .* (l * t)^(0.55 - 0.45 * x[:40]))",
        "e ~ normal(0, (l * t)^(0.45 + 0.45 * x[:40]));",
        42,
    ),
    "some centred, in another order, and some not": (
        "vector[15] b; vector[25] z; vector<lower=0>[40] l; real<lower=0> t;",
        "W[:, 26:] * reverse(b) + W[:, :25] * (z .* l[:25] * t)",
        "b ~ normal(0, t * reverse(l[26:])); z ~ std_normal();",
        42,
    ),
    "a scale each, about a mean": (
        "real m; vector[40] b; vector<lower=0>[40] l;",
        "W * b",
        "b ~ normal(m, l); m ~ std_normal();",
        41,
    ),
    "six effects to each of ten precisions": (
        "vector[N] b; vector<lower=0>[G] p;",
        "b",
        "b ~ normal(0, inv_sqrt(p[g]));",
        11,
    ),
    "more columns than rows": ("vector[250] b;", f"{WIDE} * b", "b ~ normal(0.2, 3);", 1),
    "more columns than rows, with a scale": (
        "vector[250] z; real<lower=0> t;",
        f"{WIDE} * z * t",
        "z ~ std_normal();",
        2,
    ),
    "a correlation written out": (
        "vector[G] u; vector[G] v; real<lower=-1, upper=1> r; real<lower=0> s; real<lower=0> t;",
        "s * u[g] + t * x .* (r * u[g] + sqrt(1 - r^2) * v[g])",
        "u ~ std_normal(); v ~ std_normal();",
        4,
    ),
    "correlated terms declared apart": (
        "vector[G] u; vector[G] v; vector<lower=0>[2] t; cholesky_factor_corr[2] L;",
        "u[g] + x .* v[g]",
        "for (j in 1:G) [u[j], v[j]] ~ multi_normal_cholesky([0, 0], diag_pre_multiply(t, L));",
        4,
    ),
    "walk anchored at its end": (
        "real<lower=0> t; vector[N] z;",
        "reverse(cumulative_sum(reverse(t * z)))",
        "z ~ std_normal();",
        2,
    ),
    "scaled by the noise": ("vector[G] z; real<lower=0> t;", "X * z * t * sigma", "z ~ std_normal();", 2),
    "spectral": (
        "vector[G] z; real<lower=0> t; real<lower=0> l;",
        "X * (z .* exp(-l^2 * linspaced_vector(G, 0.02, 0.4))) * t * sqrt(l)",
        "z ~ std_normal();",
        3,
    ),
    "centred, three bounded and correlated": (
        "array[G] vector[3] b; vector[3] m; vector<lower=0, upper=9>[3] t; corr_matrix[3] R;",
        "to_vector(b[g, 1]) + x .* to_vector(b[g, 2]) + w .* to_vector(b[g, 3])",
        "b ~ multi_normal(m, quad_form_diag(R, t)); m ~ normal(0, 3);",
        7,
    ),
    "ordered scales": (
        "vector[G] b; vector[7] c; positive_ordered[2] t;",
        "b[g] + c[h]",
        "b ~ normal(0, t[1]); c ~ normal(0, t[2]);",
        3,
    ),
    "a dense block of 36": (
        "real<lower=0> t; vector[36] z;",
        "t * W[:, :36] * z",
        "z ~ std_normal();",
        2,
    ),
    "two dense blocks": (
        "vector<lower=0>[2] t; vector[18] b; vector[18] c;",
        "W[:, :36] * append_row(b, c)",
        "b ~ normal(0, t[1]); c ~ normal(0, t[2]);",
        3,
    ),
    "unequal priors": ("real<lower=0> t; vector[G] z;", "t * z[g]", "z ~ normal(0, 2 + x[:G]);", 2),
    "field with a soft sum": (
        "real<lower=0> t; real<lower=0, upper=1> r; vector[N] f; vector[N] z;",
        "t * (sqrt(r) * f + sqrt(1 - r) * z)",
        "target += -dot_self(f[2:] - f[:N - 1]); sum(f) ~ normal(0, 0.06); z ~ std_normal();",
        3,
    ),
    "centred field with a soft sum": (
        "real<lower=0> t; vector[N] f;",
        "f",
        "f[2:] ~ normal(f[:N - 1], t); mean(f) ~ normal(0.3, 0.01);",
        2,
    ),
    "random walk": ("real<lower=0> t; vector[N] z;", "cumulative_sum(t * z)", "z ~ std_normal();", 2),
    "walk with its own start": (
        "real<lower=0> t; vector[N] z;",
        "cumulative_sum(append_row(3 * z[1], t * z[2:]))",
        "z ~ std_normal();",
        2,
    ),
    "two walks end to end": (
        "real<lower=0> t; matrix[30, 2] z;",
        "t * append_row(cumulative_sum(z[:, 1]), cumulative_sum(z[:, 2]))",
        "to_vector(z) ~ std_normal();",
        2,
    ),
    "level and slope": (
        "vector<lower=0>[2] t; vector[N] z; vector[N] u;",
        "cumulative_sum(t[1] * z + cumulative_sum(t[2] * u) / 30)",
        "z ~ std_normal(); u ~ std_normal();",
        3,
    ),
    "stationary innovations": (
        "real<lower=-1, upper=1> r; real<lower=0> t; vector[N] z;",
        "recur(append_row(z[1] / sqrt(1 - r^2), z[2:]) * t, [r]')",
        "z ~ std_normal();",
        3,
    ),
    "seasonal innovations": (
        "real<lower=0> t; vector[N] z;",
        "recur(z * t, rep_vector(-1, 3))",
        "z ~ std_normal();",
        2,
    ),
    "second-order innovations": (
        "real<lower=0> t; vector<lower=-0.5, upper=0.5>[2] r; vector[N] z;",
        "recur(z * t, r)",
        "z ~ std_normal();",
        4,
    ),
}


def fitted(parameters, statements, spreads=(0.4, 1.0), centres=(0.0, 0.0)):
    """The map from arbitrary points, and its errors at others."""
    code = f"{DATA} parameters {{ real a; {parameters} real<lower=0> sigma; }} model {{ {statements} }}"
    target = StanTarget(Model.from_source(code, "{}"))
    prober = Prober(target.open(), target.dimension)
    seen, unseen = np.random.default_rng(1).standard_normal((2, 80, target.dimension)) * np.reshape(
        spreads, (2, 1, 1)
    )
    seen[:, 1] += centres[0]  # The first of the model's own parameters.
    unseen[:, 1] += centres[1]
    found = next(
        iter(fit_conditionals(Cloud(seen, prober(seen)[1]), prober.density(Outline.of(target)))), None
    )
    if found is None:
        return None, None
    whitened = found.undo(unseen, -prober(unseen)[1])
    errors = (whitened.positions - whitened.gradients) / (
        1 + np.abs(whitened.positions).max(1, keepdims=True)
    )
    return found, np.abs(errors[:, found.latent]).max()


@pytest.mark.parametrize("name", MODELS)
def test_the_latent_values_become_standard_normal_whatever_the_parents(name):
    parameters, mean, priors, parents = MODELS[name]
    found, error = fitted(parameters, f"y ~ normal(a + {mean}, sigma); a ~ normal(0, 2); {priors}")
    assert len(found.given) == parents
    assert error < 2e-3


@pytest.mark.parametrize(
    ("scale", "centres"), [("real<lower=0, upper=100> t;", (-5, -15)), ("real<lower=0> t;", (-5, 1))]
)
def test_a_small_scale_gets_its_true_weight_which_holds_far_from_the_draws(scale, centres):
    statements = "y ~ normal(a + b[g], sigma); a ~ normal(0, 2); b ~ normal(0, t);"
    found, error = fitted(f"{scale} vector[G] b;", statements, centres=centres)
    assert len(found.given) == 2
    assert error < 2e-3


def test_a_centred_prior_does_not_hide_negative_curvature_until_its_scale_is_large():
    statements = "b ~ normal(a, t); a ~ std_normal(); target += sum(square(b)) / 20 - sum(b^4) / 1e4;"
    found, _ = fitted("real<lower=0> t; vector[G] b;", f"{statements} sigma ~ lognormal(0, 1);")
    positions = np.ones((200, 13))
    positions[:, 1] = np.linspace(0, 2.5, 200)
    assert np.all(np.abs(found.apply(positions)[:, 2:12]) < 10 * np.exp(positions[:, 1:2]))


def test_a_funnel_whose_prior_is_not_gaussian_closes_on_zero():
    statements = "b ~ student_t(30, 0, t); y ~ normal(a + b[g], sigma); a ~ std_normal();"
    found, _ = fitted("real<lower=0> t; vector[G] b;", statements)
    position = np.zeros(13)
    position[1] = -12
    assert np.abs(found.apply(position)[2:12]).max() < np.exp(-12)


BOUNDED = (
    "real<lower=0> t; vector<lower=0>[N] l; vector<lower=-4, upper=9>[N] s;",
    "l[2:] ~ normal(l[:N - 1], t); s ~ normal(0, 2); y ~ normal(a + l + s, sigma); a ~ std_normal();",
)


def test_bounded_latent_values_are_gaussian_on_their_own_scale():
    found, error = fitted(*BOUNDED, spreads=(0.2, 0.2))
    assert len(found.bounds.members) == 120
    assert len(found.given) == 2
    assert error < 2e-3


@pytest.mark.parametrize(
    "name",
    [
        *(
            "field with a soft sum",
            "stationary innovations",
            "ordered scales",
            "a dense block of 36",
            "two dense blocks",
            "a scale each, about a mean",
            "bounded",
        ),
        *("centred horseshoe", "horseshoe by angles, scaled by the noise", "walk anchored at its end"),
    ],
)
def test_each_step_inverts_and_has_the_jacobian_and_gradient_that_it_claims(name):
    if name == "bounded":
        found, _ = fitted(*BOUNDED, spreads=(0.2, 0.2))
    else:
        parameters, mean, priors, _ = MODELS[name]
        found, _ = fitted(parameters, f"y ~ normal(a + {mean}, sigma); a ~ normal(0, 2); {priors}")
    rng = np.random.default_rng(3)
    position, slope = rng.standard_normal((2, len(found.latent) + len(found.given)))
    point = found.apply(position)
    if name == "bounded":  # Some are beyond each knee.
        assert np.any(point[2:62] < np.log(found.bounds.lower_knees[:60]))

    def potential(position):
        point = found.apply(position)
        return slope @ point - found.undo(point, slope).log_jacobian

    back = found.undo(point, slope)
    np.testing.assert_allclose(back.positions, position, atol=1e-8)
    assert abs(np.linalg.slogdet(jacobian(found.apply, position))[1] - back.log_jacobian) < 1e-5
    np.testing.assert_allclose(back.gradients, jacobian(potential, position, 5e-5), rtol=1e-5, atol=1e-5)


def test_columns_that_would_cost_too_much_become_given_coordinates(monkeypatch):
    parameters, mean, priors, parents = MODELS["crossed, one of each"]
    eliminate = conditional_fit.eliminate
    monkeypatch.setattr(conditional_fit, "eliminate", lambda pattern, _: eliminate(pattern, 200))
    found, error = fitted(parameters, f"y ~ normal(a + {mean}, sigma); {priors}")
    assert len(found.given) > parents
    assert error < 2e-3


def test_a_positive_mean_and_a_poisson_intercept_are_not_parents():
    statements = "b ~ normal(m, sigma); m ~ exponential(1); g ~ poisson_log(a + b[g]);"
    found, _ = fitted("real<lower=0> m; vector[G] b;", statements)
    assert found.given.tolist() == [12]


def test_crossed_effects_in_a_logistic_model_are_latent_and_their_scales_are_parents():
    statements = """b ~ normal(0, t); c ~ normal(0, sigma);
    for (n in 1:N) (y[n] > 0) ~ bernoulli_logit(a + b[g[n]] + c[h[n]]);"""
    found, _ = fitted("vector[G] b; vector[7] c; real<lower=0, upper=100> t;", statements)
    assert found.given.tolist() == [18, 19]


def test_a_vector_of_scales_is_all_parents_though_a_factor_has_fewer_levels():
    statements = """b ~ normal(0, t[1]); c ~ normal(0, t[2]); e ~ normal(0, t[3]); a ~ normal(0, 2);
    y ~ normal(a + b[g] + c[h] + e[1] * x + e[2] * w, sigma);"""
    found, error = fitted("vector[G] b; vector[7] c; vector[2] e; vector<lower=0>[3] t;", statements)
    assert len(found.given) == 4
    assert error < 2e-3


def test_a_group_whose_outcomes_balance_does_not_hide_the_scale():
    statements = """z ~ std_normal(); a ~ std_normal();
    for (n in 1:N) {
      vector[3] logits = append_row(0, b + sigma * z[g[n]] * [1, 2]');
      target += log_softmax(logits)[1 + (g[n] < 3 ? n % 3 : y[n] > 0)];
    }"""
    found, _ = fitted("vector[G] z; vector[2] b;", statements)
    assert found.given.tolist() == [0, 13]  # Nothing is coupled to `a`.


def test_two_parents_that_scale_one_factor_leave_the_precision_positive():
    statements = "z ~ std_normal(); y ~ student_t(30, a + t * z[g], sigma * s); a ~ normal(0, 2);"
    found, _ = fitted("real<lower=0> t; vector[G] z; real<lower=0> s;", statements)
    corners = np.zeros((4, 14))
    corners[:, 0], corners[:, -2:] = 1, [[-3, -3], [-3, 3], [3, -3], [3, 3]]
    assert np.abs(found.apply(corners)[:, 0]).max() < 10


def test_a_noise_model_gets_one_weight_though_several_of_its_terms_are_scalars():
    statements = "z ~ std_normal(); a ~ normal(0, 2); y ~ normal(a + t * z[g], sigma * exp(s * (1 + x / 9)));"
    found, _ = fitted("real<lower=0> t; vector[G] z; real s;", statements)
    corners = np.zeros((4, 14))
    corners[:, 0], corners[:, -2:] = 1, [[-3, -3], [-3, 3], [3, -3], [3, 3]]
    assert np.abs(found.apply(corners)[:, 0]).max() < 10


def test_dense_effects_with_scales_of_their_own_take_no_product_for_each_pair():
    parameters, mean, priors, _ = MODELS["a slab that is all but idle"]
    found, _ = fitted(parameters, f"y ~ normal(a + {mean}, sigma); a ~ normal(0, 2); {priors}")
    assert len(found.tape.ops) < 5 * 40


def test_the_tape_holds_only_what_the_map_reads():
    parameters, mean, priors, _ = MODELS["three correlated terms"]
    found, _ = fitted(parameters, f"y ~ normal(a + {mean}, sigma); {priors}")
    first = len(found.latent) + len(found.given) + 1
    assert set(range(first, first + len(found.tape.ops))) <= {*found.nodes, *found.tape.sources}


def test_a_small_model_with_no_parents_gets_no_map():
    assert fitted("vector[G] b;", "b ~ logistic(a, 1); a ~ std_normal(); sigma ~ gamma(2, 2);") == (
        None,
        None,
    )


@pytest.mark.parametrize("size", [150, 201, 1000])
def test_a_banded_hessian_with_a_dense_row_takes_a_few_probes(size):
    rng = np.random.default_rng(2)
    matrix = sparse.diags_array(
        [rng.uniform(1, 2, size), rng.uniform(1, 2, size - 1)], offsets=[0, 1]
    ).toarray()
    matrix[7] = rng.uniform(1, 2, size)
    matrix += matrix.T
    latent, ones = np.arange(size), np.ones(size)
    hessians = Hessians(find_pattern(lambda rows: rows @ matrix, ones, latent, ones, 10**6), latent, ones)
    entries = hessians.at(lambda rows: rows @ matrix, ones)
    # Groups of probes leave a few false entries, which cost more colours and come out as zero.
    assert hessians.colours.max() + 1 <= (4 if size == 150 else 10)
    np.testing.assert_allclose(
        sparse.coo_array((entries, (hessians.rows, hessians.columns))).toarray(), matrix, atol=1e-10
    )
