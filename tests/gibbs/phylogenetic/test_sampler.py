import application_data
import applications_agree as agree
import numpy as np
import pandas as pd
import pytest
from known import z_limit
from scipy import stats

from stanbounce import OptionError, SamplingError
from stanbounce.compilation.decorators import compiled_entry
from stanbounce.gibbs import phylogenetic_probit
from stanbounce.gibbs.phylogenetic import splitting
from stanbounce.gibbs.phylogenetic.covariance import CovarianceModel
from stanbounce.gibbs.phylogenetic.latent_motion import launch, travel
from stanbounce.gibbs.phylogenetic.newick import read_tree
from stanbounce.gibbs.phylogenetic.particle import new_particle
from stanbounce.gibbs.phylogenetic.tip_model import TipModel
from stanbounce.gibbs.phylogenetic.traits import Traits, read_traits
from stanbounce.gibbs.phylogenetic.tree_passes import precision_times
from stanbounce.gibbs.phylogenetic.zigzag import new_zigzag
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.run.bouncy_kernel import BouncyKernel
from stanbounce.targets.gaussian import TruncatedGaussian
from stanbounce.targets.matrix import add_row

# With a polytomy, a node of one child, a tip and an inner branch of length zero, and a branch above the root.
AWKWARD = "((a:1,b:0,c:2.5):0.5,((d:1):0.7,(e:0.2,f:3):0):1,g:4):9;"
GO = np.zeros(1, np.int64)  # A halt that is never called for.


@pytest.fixture
def awkward(tmp_path):
    (path := tmp_path / "awkward.nwk").write_text(AWKWARD)
    return read_tree(path), application_data.tip_covariance(path)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return application_data.simulate_probit(tmp_path_factory.mktemp("probit"), 30, 3, 2, seed=2)


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return agree.probit_problem(tmp_path_factory.mktemp("probit"), 1500)


@pytest.mark.parametrize("variant", agree.PROBIT_VARIANTS, ids=str)
def test_agrees_with_stan(problem, variant):
    furthest, ess = agree.check(problem, 1000, variant)
    assert furthest.agrees, furthest
    assert ess > 20


@compiled_entry
def compiled_rows(matrix):
    rows = np.zeros((matrix.rows, matrix.rows))
    for row in range(matrix.rows):
        add_row(matrix, row, 1.0, rows[row])
    return rows


def test_the_tree_product_equals_the_dense_one(awkward, files):
    rng, between = np.random.default_rng(1), np.array([[2.0, 0.3], [0.3, 0.5]])
    assert awkward[1][0, :4] == pytest.approx([1 + 1.5 / 4, 1 + 0.5 / 4, 1 + 0.5 / 4, 1])
    for tree, covariance in (awkward, (read_tree(files[0]), application_data.tip_covariance(files[0]))):
        dense = np.kron(between, np.linalg.inv(covariance))
        values = rng.standard_normal((len(covariance), 2))
        product = precision_times(tree.contrasts, values) @ between
        np.testing.assert_allclose(product.T.ravel(), dense @ values.T.ravel(), atol=1e-9)
        zigzag = new_zigzag(TipModel(tree, Traits(("p", "q"), np.ones(values.shape))), GO)
        zigzag.precision[:] = between
        np.testing.assert_allclose(compiled_rows(zigzag.quadratic.precision), dense, atol=1e-9)


def test_gaps_are_filled_from_their_exact_distribution(awkward):
    (tree, covariance), rng = awkward, np.random.default_rng(1)
    values, gaps = rng.standard_normal((7, 2)), np.array([1, 3, 4, 5])
    observed = values.copy()
    observed[gaps, 0] = np.nan
    tips, between = TipModel(tree, Traits(("p", "q"), observed)), np.array([[2.0, 0.6], [0.6, 0.5]])
    precision = np.kron(between, np.linalg.inv(covariance))[gaps]
    mean = -np.linalg.solve(precision[:, gaps], precision @ np.nan_to_num(observed).T.ravel())
    draws = []
    for _ in range(3000):
        tips.fill_gaps(values, between, rng)
        draws.append(values[gaps, 0])
    np.testing.assert_allclose(values[~np.isnan(observed)], observed[~np.isnan(observed)])
    z = (draws - mean) @ np.linalg.cholesky(precision[:, gaps])
    checks = np.hstack([z, (z[:, :, None] * z[:, None] - np.eye(4)).reshape(len(z), -1)])
    assert np.abs(checks.mean(axis=0) / stats.sem(checks)).max() < z_limit(checks.shape[1])


def test_the_covariance_density_and_its_gradient():
    """Against the model's definition, with a Jacobian by finite differences."""
    rng, continuous = np.random.default_rng(1), np.array([False, True, False, True])
    model, values = CovarianceModel(continuous, 9), rng.standard_normal((9, 4))
    nudges = 1e-6 * np.eye(model.dimension)

    def natural(position):
        covariance = model.matrices(position)[0]
        variances = covariance.diagonal()
        correlation = covariance / np.sqrt(np.outer(variances, variances))
        return np.append(correlation[np.tril_indices(4, -1)], variances[continuous])

    def height(position):
        return model.place(position, values.T @ values).potential

    gaps = []
    for position in rng.normal(0, 0.6, (4, model.dimension)):
        jacobian = [natural(position + nudge) - natural(position - nudge) for nudge in nudges]
        lp = stats.multivariate_normal(cov=model.matrices(position)[0]).logpdf(values).sum()
        lp += stats.lognorm(1).logpdf(natural(position)[-2:]).sum() + np.linalg.slogdet(jacobian)[1]
        np.testing.assert_allclose(model.position_of(model.matrices(position)[0]), position)
        gaps.append(lp + height(position))
        slopes = [(height(position + nudge) - height(position - nudge)) / 2e-6 for nudge in nudges]
        np.testing.assert_allclose(model.place(position, values.T @ values).gradient, slopes, 1e-5, 1e-5)
    assert np.ptp(gaps) < 1e-6


def latent_dynamics(files, method):
    tree = read_tree(files[0])
    tips = TipModel(tree, read_traits(files[1], tree.taxa))
    if method == "zigzag":
        return tips, new_zigzag(tips, GO)
    return tips, new_particle(tips, False, 0.0, GO)


@pytest.mark.parametrize("method", ["hbps", "zigzag"])
def test_splitting_is_reversible_and_only_the_leapfrog_errs(files, method):
    rng, (tips, dynamics) = np.random.default_rng(1), latent_dynamics(files, method)
    model, (values, variances) = CovarianceModel(~tips.binary, 30), tips.start(rng)
    scheme = splitting.Splitting(tips.tree.contrasts, ~tips.binary, dynamics, 0.1, 0.003 * model.scale, GO)
    motion, position = launch(values, tips.binary, method == "zigzag", rng), model.position_at(variances, rng)
    state = start = splitting.joint_at(scheme, motion, position, rng.standard_normal(len(position)))
    for leg in range(2):
        for _ in range(4):
            state = splitting.step(scheme, state, rng)[0]
        assert leg or np.abs(state.motion.values - values).max() > 0.1
        assert splitting.energy(state) == pytest.approx(splitting.energy(start), abs=1e-3)
        state = splitting.reverse(state)
    np.testing.assert_allclose(state.motion.values, values, atol=1e-6)
    np.testing.assert_allclose(state.momentum, start.momentum, atol=1e-6)


def test_continuous_traits_alone_match_quadrature(files):
    frame = pd.read_csv(files[1]).iloc[:, [0, 4, 5]].fillna(0.1)
    fit = phylogenetic_probit(files[0], frame, chains=2, draws=600, warmup=100, seed=1)
    values = frame.iloc[:, 1:].to_numpy()
    (a, b), (_, c) = values.T @ np.linalg.solve(application_data.tip_covariance(files[0]), values)
    r, u, v = np.meshgrid(np.linspace(-0.99, 0.99, 100), *[np.linspace(-3, 3, 60)] * 2)
    squares = (a * np.exp(-u) + c * np.exp(-v) - 2 * r * b * np.exp(-(u + v) / 2)) / (1 - r**2)
    weights = np.exp(-0.5 * (30 * (u + v + np.log(1 - r**2)) + squares + u**2 + v**2))
    draws = np.stack([fit["correlation"][..., 0, 1], np.log(fit["variance"][..., 1])], axis=-1)
    errors = draws.mean(axis=(0, 1)) - [np.average(r, weights=weights), np.average(v, weights=weights)]
    assert np.abs(errors / mcse_mean(draws)).max() < z_limit(2)
    with pytest.raises(OptionError, match="no trait is binary"):
        phylogenetic_probit(files[0], frame, splitting=True)


@pytest.mark.parametrize("method", ["zigzag", "hbps"])
def test_the_latent_dynamics_are_those_of_the_public_kernel(files, method):
    rng, (tips, dynamics) = np.random.default_rng(1), latent_dynamics(files, method)
    values, root = tips.start(rng)[0], rng.normal(size=(5, 9))
    precision = np.kron(root @ root.T / 9, np.linalg.inv(application_data.tip_covariance(files[0])))
    own, across, signs = precision[:90, :90], precision[:90, 90:], tips.signs.T.ravel()[:90]
    walls = {"lower": np.where(signs > 0, 0, -np.inf), "upper": np.where(signs < 0, 0, np.inf)}
    target = TruncatedGaussian(-np.linalg.solve(own, across @ values.T[3:].ravel()), own, **walls)
    motion = launch(values.copy(), tips.binary, method == "zigzag", rng)

    def latent():
        return motion.values.T.ravel()[:90], motion.velocity.T.ravel()[:90], motion.inertia

    kernel = BouncyKernel(1.0, inertia="coordinate" if method == "zigzag" else "single")
    expected = kernel.simulate(target, latent(), 0.4)
    assert travel(dynamics, motion, root @ root.T / 9, 0.4, rng) > 1
    for ours, public in zip(latent(), expected, strict=True):
        np.testing.assert_allclose(ours, public, atol=1e-6)
    np.testing.assert_array_equal(motion.values[:, 3:], values[:, 3:])


@pytest.mark.parametrize("options", [{}, {"method": "hbps"}], ids=str)
def test_draws_do_not_depend_on_the_cores(files, options):
    one, two = (
        phylogenetic_probit(*files, chains=2, warmup=10, draws=30, seed=1, cores=cores, **options)
        for cores in (1, 2)
    )
    np.testing.assert_array_equal(one["correlation"], two["correlation"])
    assert one.stats["n_bounces"].mean() > 1


def test_splitting_alone_uses_the_zigzag(files):
    fit = phylogenetic_probit(*files, splitting=True, chains=1, warmup=4, draws=2, seed=1)
    assert fit.dynamics["method"] == "zigzag"


def test_collinear_traits_are_named_as_the_cause(files):
    frame = pd.read_csv(files[1]).fillna(1).assign(twice=lambda frame: 2 * frame["trait_5"])
    with pytest.raises(SamplingError, match="linear function"):
        phylogenetic_probit(files[0], frame, chains=1, seed=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bps", "splitting": True}, "deterministic"),
        ({"method": "sweep", "splitting": True}, "deterministic"),
        ({"splitting": True, "travel_time": 1}, "no meaning"),
        ({"step_size": 1}, "without splitting"),
        ({"refresh_rate": 1}, "no meaning"),
        ({"method": "bps", "refresh_rate": -1}, "refresh_rate"),
        ({"travel_time": 0}, "positive"),
    ],
)
def test_bad_options(files, options, message):
    with pytest.raises(OptionError, match=message):
        phylogenetic_probit(*files, **options)
