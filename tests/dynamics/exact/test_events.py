"""Exact events find the right times, and the dynamics are reversible and keep volume and energy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from small_targets import EXACT, GUIDED, MEAN, PRECISION, kernel_on, small

from stanbounce import BouncyKernel, FactorTarget, Model, SamplingError, TruncatedGaussian
from stanbounce.dynamics.one_transition import trace
from stanbounce.dynamics.potential import Tally, new_phase
from stanbounce.geometry.diagonal import Diagonal
from stanbounce.geometry.low_rank import LowRank
from stanbounce.geometry.whitening import Whitening

every_case = pytest.mark.parametrize("case", EXACT + GUIDED, ids="-".join)
HBPS = BouncyKernel(1.0)


class Paths:
    """The dynamics as a map of one vector: position, velocity and inertia."""

    def __init__(self, case, **changes):
        self.small, self.kernel = small(case[0]), replace(kernel_on(*case), **changes)
        self.handle, self.d = self.small.target.open(), self.small.target.dimension
        self.system = self.kernel.system(self.handle)
        self.steps = 1 if self.system.traits.exact else 8

    def start(self, rng):
        position = self.kernel.whitening.to_positions(self.small.reference[rng.integers(1000)])
        inertia = rng.exponential(size=len(self.system.inertia.level))
        return np.concatenate([position, rng.standard_normal(self.d), inertia])

    def parts(self, state):
        return np.split(state, [self.d, 2 * self.d])

    def run(self, state, time, steps=None, rng=None):
        phase, steps = new_phase(self.d), steps or self.steps
        phase.position[:], phase.velocity[:], self.system.inertia.level[:] = self.parts(state)
        self.system.potential.tally[:] = 0
        rng = rng or np.random.default_rng(0)
        trace(self.handle, self.system, phase, time, steps, 0, rng, np.empty((0, self.d)))
        self.bounces = self.system.potential.tally[Tally.BOUNCES]
        return np.concatenate([phase.position, phase.velocity, self.system.inertia.level])

    def flipped(self, state):
        position, velocity, inertia = self.parts(state)
        return np.concatenate([position, -velocity, inertia])

    def energy(self, state):
        position, velocity, inertia = self.parts(state)
        point = self.kernel.whitening.to_points(position)
        return self.small.potential(point) + velocity @ velocity / 2 + inertia.sum()


def gaussian_three_ways():
    """For the closed form, the root finder, and the root finder of local dynamics."""
    gaussian = TruncatedGaussian(MEAN, PRECISION)
    wrapped = FactorTarget([(range(3), gaussian)])
    return [(HBPS, gaussian), (HBPS, wrapped), (BouncyKernel(1.0, inertia="factor"), wrapped)]


@pytest.mark.parametrize("seed", range(5))
def test_a_bounce_on_a_gaussian_comes_at_its_closed_form_time(seed):
    rng = np.random.default_rng(seed)
    (x, v), inertia = rng.standard_normal((2, 3)), rng.exponential(size=1)
    slope, curvature = v @ PRECISION @ (x - MEAN), v @ PRECISION @ v
    time = np.roots([curvature / 2, slope, -inertia[0]]).max()
    normal = PRECISION @ (x + time * v - MEAN)
    for kernel, target in gaussian_three_ways():
        before, after = (kernel.simulate(target, (x, v, inertia), time + shift) for shift in (-1e-7, 1e-7))
        np.testing.assert_allclose(before.velocity, v)
        np.testing.assert_allclose(
            after.velocity, v - 2 * (v @ normal) / (normal @ normal) * normal, atol=1e-7
        )


def test_a_markov_clock_starts_to_run_at_the_lowest_point():
    kernel, rng = BouncyKernel(1.0, refresh_interval=0), np.random.default_rng(0)
    normal = TruncatedGaussian(0.0, [[1.0]])
    for target in (normal, FactorTarget([(0, normal)])):
        signs = [
            kernel.simulate(target, ([-3], [1], [2]), time, rng).velocity[0] for time in (4.9999, 5.0001)
        ]
        assert signs == pytest.approx([1, -1])


def test_an_arc_bounces_at_its_closed_form_time():
    """`U_dif = 4 x^2` along `x = sin t` uses up an inertia of 1 at `t = pi / 6`."""
    kernel, target = BouncyKernel(1.0, surrogate="gaussian"), TruncatedGaussian(0.0, [[9.0]])
    ends = [kernel.simulate(target, ([0], [1], [1]), np.pi / 6 + shift) for shift in (-1e-7, 1e-7)]
    assert [end.velocity[0] for end in ends] == pytest.approx([0.75**0.5, -(0.75**0.5)], abs=1e-6)


@pytest.mark.parametrize("inertia", ["single", "coordinate"])
def test_a_wall_reverses_the_velocity_and_keeps_the_inertia(inertia):
    target = TruncatedGaussian(0.0, [[1.0]], lower=1.0)
    end = BouncyKernel(1.0, inertia=inertia).simulate(target, ([2], [-1], [0.3]), 2.0)
    np.testing.assert_allclose(np.concatenate(end), [2, 1, 0.3])


@every_case
def test_negating_the_velocity_leads_back(case):
    paths = Paths(case)

    @settings(max_examples=25, deadline=None, derandomize=True, database=None)
    @given(st.integers(0, 2**32), st.floats(0.01, 2.0))
    def check(seed, time):
        start = paths.start(np.random.default_rng(seed))
        back = paths.run(paths.flipped(paths.run(start, time)), time)
        np.testing.assert_allclose(paths.flipped(back), start, atol=1e-5)

    check()


@pytest.mark.parametrize("case", EXACT, ids="-".join)
def test_energy_is_conserved_and_steps_make_no_difference(case):
    paths, rng, bounces = Paths(case), np.random.default_rng(1), 0
    for _ in range(40):
        start = paths.start(rng)
        end = paths.run(start, 2.0)
        bounces += paths.bounces
        assert paths.energy(end) == pytest.approx(paths.energy(start), abs=1e-8)
        assert paths.parts(end)[2].min() > -1e-9
        np.testing.assert_allclose(paths.run(start, 2.0, steps=7), end, atol=1e-5)
    assert bounces >= 5


@pytest.mark.parametrize("case", GUIDED, ids="-".join)
def test_the_energy_error_under_a_users_surrogate_is_of_second_order(case):
    paths, rng = Paths(case), np.random.default_rng(1)
    starts = [paths.start(rng) for _ in range(100)]
    coarse, fine = (
        np.median([abs(paths.energy(paths.run(start, 1.5, steps)) - paths.energy(start)) for start in starts])
        for steps in (50, 200)
    )
    assert 0 < fine < coarse / 10


@every_case
def test_volume_is_preserved_across_a_bounce(case):
    paths, rng, determinants = Paths(case), np.random.default_rng(2), []
    while len(determinants) < 5:
        start = paths.start(rng)
        paths.run(start, 1.2)
        if paths.bounces:
            shifts = 1e-5 * np.eye(len(start))
            columns = [paths.run(start + h, 1.2) - paths.run(start - h, 1.2) for h in shifts]
            determinants.append(np.linalg.det(np.array(columns) / 2e-5))
    np.testing.assert_allclose(np.abs(determinants), 1, atol=2e-3)


def test_the_root_finder_agrees_with_the_closed_form_under_a_dense_metric():
    """A stretch of 1 changes nothing but the route."""
    paths, rng = Paths(("untruncated", "single")), np.random.default_rng(3)
    whitening = Whitening.of(LowRank(np.eye(3), np.ones(3)), *paths.kernel.whitening.maps)
    solved = Paths(("untruncated", "single"), whitening=whitening)
    assert type(solved.system.events) is not type(paths.system.events)
    for start in [paths.start(rng) for _ in range(20)]:
        np.testing.assert_allclose(solved.run(start, 4.0), paths.run(start, 4.0), atol=1e-6)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("x ~ student_t(1, 0, 1);", "log-concave.*'midpoint' or 'delayed'"),
        ("x ~ std_normal(); if (x > 0.5) target += -30;", "jumps|log-concave"),
        ('x ~ std_normal(); if (x > 0.5) reject("fence");', "(?s)not a declared bound.*fence"),
    ],
)
def test_a_target_that_does_not_suit_the_root_finder_stops_the_run(statement, message):
    model = Model.from_source(f"parameters {{ real x; }} model {{ {statement} }}", None)
    with pytest.raises(SamplingError, match=message):
        HBPS.simulate(model, ([0.0], [1.0], [3.0]), 10.0)


# The paper's theorems.


def test_refreshed_dynamics_coincide_with_the_bouncy_particle_sampler_as_the_interval_shrinks():
    """Both get the same exponential at the start of each interval."""
    case = ("logistic", "single")
    refreshed, markov, shares = Paths(case), Paths(case, markov=True), []
    for intervals in (2, 8, 64):
        rng, same = np.random.default_rng(4), 0
        for _ in range(100):
            ours = theirs = refreshed.start(rng)
            for level in rng.exponential(size=intervals):
                ours[-1] = theirs[-1] = level
                ours, theirs = refreshed.run(ours, 4 / intervals), markov.run(theirs, 4 / intervals, rng=rng)
            same += np.allclose(ours[:-1], theirs[:-1], atol=1e-5)
        shares.append(same / 100)
    assert shares[0] + 0.2 < shares[1] < shares[2] and shares[2] > 0.9, shares


@pytest.mark.parametrize("name", ["dense", "logistic", "walled gamma"])
def test_hbps_makes_every_move_that_the_coupled_random_walk_accepts(name):
    paths, rng, moves = Paths((name, "single")), np.random.default_rng(5), {True: 0, False: 0}
    whitening, walls = paths.kernel.whitening, paths.small.target.walls
    for _ in range(400):
        start = paths.start(rng)
        position, velocity, inertia = paths.parts(start)
        here, proposal = whitening.to_points(position), whitening.to_points(position + 0.9 * velocity)
        inside = walls is None or ((proposal > walls.lower) & (proposal < walls.upper)).all()
        accepted = bool(inside and paths.small.potential(proposal) - paths.small.potential(here) < inertia[0])
        end = whitening.to_points(paths.parts(paths.run(start, 0.9))[0])
        assert np.allclose(end, proposal) == accepted
        assert not np.allclose(end, here)
        moves[accepted] += 1
    assert min(moves.values()) > 50


def hamiltonian_zigzag(precision, lower, upper, x, momentum, time):
    """Hamiltonian dynamics with the kinetic energy `sum |momentum|`, one event at a time."""
    x, momentum, velocity = x.copy(), momentum.copy(), np.sign(momentum)
    while True:
        force, change = precision @ x, precision @ velocity
        events = [(time, None, False)]
        for i in range(len(x)):
            roots = np.roots([-change[i] / 2, -force[i], momentum[i]])
            events += [(root.real, i, False) for root in roots if root.imag == 0 and root.real > 1e-11]
            events.append((upper[i] - x[i] if velocity[i] > 0 else x[i] - lower[i], i, True))
        wait, i, at_wall = min(events, key=lambda event: event[0])
        x, momentum, time = x + wait * velocity, momentum - wait * force - wait**2 / 2 * change, time - wait
        if i is None:
            return x, momentum
        velocity[i], momentum[i] = -velocity[i], -momentum[i] if at_wall else 0.0


@pytest.mark.parametrize("storage", [np.array, sparse.csr_array])
@pytest.mark.parametrize("inertia", ["coordinate", np.arange(60)], ids=["coordinate", "labels"])
def test_singleton_inertia_at_unit_speed_is_the_hamiltonian_zigzag(storage, inertia):
    """In enough dimensions that a window leaves most coordinates out."""
    rng = np.random.default_rng(6)
    root = rng.standard_normal((60, 60)) * (rng.random((60, 60)) < 0.1)
    precision, lower, upper = root @ root.T + np.eye(60), np.zeros(60), np.where(np.arange(60) % 2, 1, np.inf)
    x, momentum = rng.uniform(0, 1, 60), rng.laplace(size=60)
    target = TruncatedGaussian(0.0, storage(precision), lower=lower, upper=upper)
    end = BouncyKernel(1.0, inertia=inertia).simulate(target, (x, np.sign(momentum), abs(momentum)), 2.0)
    expected = hamiltonian_zigzag(precision, lower, upper, x, momentum, 2.0)
    np.testing.assert_allclose([end.position, end.velocity * end.inertia], expected, atol=1e-7)


def test_a_surrogate_equal_to_the_target_never_bounces():
    curvatures, axes = np.linalg.eigh(PRECISION)
    whitening = Whitening.of(LowRank(axes.T, curvatures**-0.5), Diagonal(MEAN, np.ones(3)))
    paths, rng = Paths(("untruncated", "single", "gaussian"), whitening=whitening), np.random.default_rng(7)
    for start in [paths.start(rng) for _ in range(20)]:
        end = paths.run(start, 5.0)
        assert paths.bounces == 0
        np.testing.assert_allclose(end[:3], np.cos(5) * start[:3] + np.sin(5) * start[3:6], atol=1e-9)


def test_a_local_bounce_looks_only_at_neighbouring_factors():
    pair, rng, costs = TruncatedGaussian(0.0, [[1.0, -0.6], [-0.6, 1.0]]), np.random.default_rng(8), []
    for size in (20, 400):
        ring = FactorTarget([([i, (i + 1) % size], pair) for i in range(size)])
        moved = BouncyKernel(30.0, inertia="factor").transition(ring, rng.standard_normal(size), rng)
        costs.append(moved.n_evaluations / moved.n_bounces)
    assert max(costs) < 15 and costs[1] < 1.3 * costs[0]
