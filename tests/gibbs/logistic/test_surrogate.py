import application_data
import numpy as np
import pytest
from scipy.special import expit

from stanbounce.compilation.decorators import compiled_entry
from stanbounce.gibbs.logistic import surrogate
from stanbounce.gibbs.logistic.design import read_design

GO = np.zeros(1, np.int64)


@pytest.fixture(params=["whole Hessian", "leading directions"])
def problem(request, monkeypatch):
    """With a poor anchor, so that bounces are many."""
    if request.param == "leading directions":
        monkeypatch.setattr(surrogate, "MOST_DENSE", 0)
    rng = np.random.default_rng(1)
    design = read_design(*application_data.simulate_logistic(80, 12, 0.4, seed=2), True)
    quadratic = surrogate.fit_quadratic(design, rng.normal(0, 1.5, 13))
    prior = np.append(rng.lognormal(0, 1, 12), 0.0)
    mass = np.diag(prior + quadratic.diagonal) + quadratic.factor.T @ quadratic.factor
    return design, quadratic, prior, mass, surrogate.root_of(quadratic, prior), rng


def test_the_velocity_has_the_inverse_of_the_mass_for_its_covariance(problem):
    *_, mass, root, _ = problem
    matrix = root.scale[:, None] * (np.eye(13) - root.basis.T @ (root.weights[:, None] * root.basis))
    np.testing.assert_allclose(matrix @ matrix.T @ mass, np.eye(13), atol=1e-8)


def test_a_trajectory_is_that_of_tiny_steps_and_is_reversible(problem):
    design, quadratic, prior, mass, root, rng = problem
    model, start = surrogate.model_of(design, prior), surrogate.launch(root, rng.normal(0, 0.3, 13), rng)
    start = start._replace(velocity=3 * start.velocity)  # Out to where the surrogate is poor.
    X, mean = design.matrix.toarray(), -np.linalg.solve(mass, quadratic.linear)

    def potential(beta):
        return 0.5 * prior @ beta**2 - design.log_likelihood(X @ beta)

    def energy(beta, velocity, inertia):
        return potential(beta) + 0.5 * velocity @ mass @ velocity + inertia

    end, bounces, error = surrogate.travel(model, quadratic, root, start, 4.0, GO)
    assert bounces >= 2
    assert (energy(*end), error) == pytest.approx((energy(*start), 0), abs=1e-7)
    back = surrogate.travel(model, quadratic, root, end._replace(velocity=-end.velocity), 4.0, GO)[0]
    np.testing.assert_allclose(back.coefficients, start.coefficients, atol=1e-6)

    (beta, velocity, _), step, seen = start, 2e-4, 0
    for _ in range(20_000):
        offset = np.cos(step) * (beta - mean) + np.sin(step) * velocity
        velocity, beta = np.cos(step) * velocity - np.sin(step) * (beta - mean), mean + offset
        normal = (expit(X @ beta) - design.outcomes) @ X + prior * beta - mass @ offset
        if energy(beta, velocity, 0) > energy(*start) and velocity @ normal > 0:
            direction, seen = np.linalg.solve(mass, normal), seen + 1
            velocity = velocity - 2 * (velocity @ normal) / (direction @ normal) * direction
    assert seen == bounces
    np.testing.assert_allclose(beta, end.coefficients, atol=0.03)


@compiled_entry
def derivatives(model, arc, times, central_residual):
    found = [surrogate.probe(model, arc, time) for time in times]
    return found, surrogate.jerk_bound(arc, central_residual)


@pytest.mark.parametrize("size", [0.05, 1.0, 10.0])
def test_the_derivatives_along_an_arc_and_their_bound(size):
    """With one row, so that no other can hide its share."""
    rng, times = np.random.default_rng(1), np.linspace(0, 2 * np.pi, 3000)
    model = surrogate.model_of(read_design([[1.0]], [1], False), np.ones(1))
    for centre, offset, drift in rng.normal(0, [[2], [size], [size]], (20, 3, 1)):
        terms = tuple(rng.normal(0, 0.1 * size, 5))
        arc = surrogate.Arc(centre, offset, drift, np.empty(1), terms[:2], terms[2:])
        found, bound = derivatives(model, arc, times, expit(centre) - 1)
        differences = np.gradient(found, times, axis=0)[1:-1]
        np.testing.assert_allclose(differences[:, :2], np.array(found)[1:-1, 1:], atol=1e-3 * bound)
        assert np.abs(differences[:, 2]).max() <= bound
