"""Each step is reversible, preserves volume, and conserves energy as well as it should."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import BOUNCING, DYNAMICS, KNOWN, kernel_for, rough_whitening

from stanbounce.compilation.decorators import compiled_entry
from stanbounce.dynamics.integrators import step
from stanbounce.dynamics.potential import Tally, evaluate, new_phase
from stanbounce.geometry.whitening import Whitening
from stanbounce.stan.model import Model
from stanbounce.targets.stan import StanTarget

every_target = pytest.mark.parametrize("name", KNOWN)
every_dynamics = pytest.mark.parametrize("dynamics", DYNAMICS, ids="-".join)


@compiled_entry
def take_steps(system, phase, time, steps, rng):
    evaluate(system.potential, phase)
    for _ in range(steps):
        step(system, phase, time, False, rng)


class Trajectories:
    """The dynamics as a map of one vector: position, velocity and inertia."""

    def __init__(self, target, dynamics, whitening):
        self.handle, self.model, self.whitening = target.open(), target.model.bridgestan(), whitening
        self.system = kernel_for(dynamics, whitening).system(self.handle)
        self.d = target.dimension

    @classmethod
    def on(cls, name, dynamics):
        return cls(KNOWN[name].target, dynamics, rough_whitening(KNOWN[name]))

    def start(self, rng):
        return np.append(
            rng.standard_normal(2 * self.d), rng.exponential(size=len(self.system.inertia.level))
        )

    def run(self, state, time, steps):
        phase, tally = new_phase(self.d), self.system.potential.tally
        phase.position[:], phase.velocity[:], self.system.inertia.level[:] = np.split(
            state, [self.d, 2 * self.d]
        )
        tally[:] = 0
        take_steps(self.system, phase, time, steps, np.random.default_rng(0))
        self.bounces = tally[Tally.BOUNCES]
        return np.concatenate([phase.position, phase.velocity, self.system.inertia.level])

    def flipped(self, state):
        position, velocity, inertia = np.split(state, [self.d, 2 * self.d])
        return np.concatenate([position, -velocity, inertia])

    def energy(self, state):
        """From nothing but the model and the state."""
        position, velocity, inertia = np.split(state, [self.d, 2 * self.d])
        log_density = self.model.log_density(self.whitening.to_points(position))
        return -log_density + velocity @ velocity / 2 + inertia.sum()

    def determinant(self, state, time, steps):
        shifts = 1e-6 * np.eye(len(state))
        columns = [self.run(state + h, time, steps) - self.run(state - h, time, steps) for h in shifts]
        return np.linalg.det(np.array(columns) / 2e-6)


@every_target
@every_dynamics
def test_negating_the_velocity_leads_back(name, dynamics):
    paths = Trajectories.on(name, dynamics)

    @settings(max_examples=25, deadline=None, derandomize=True, database=None)
    @given(st.integers(0, 2**32), st.floats(0.01, 0.2), st.integers(1, 10))
    def check(seed, time, steps):
        start = paths.start(np.random.default_rng(seed))
        back = paths.run(paths.flipped(paths.run(start, time, steps)), time, steps)
        np.testing.assert_allclose(paths.flipped(back), start, atol=1e-6)

    check()


@every_target
@every_dynamics
def test_energy_is_conserved_at_the_expected_rate(name, dynamics):
    paths, rng = Trajectories.on(name, dynamics), np.random.default_rng(1)
    errors = {(steps, bounced): [] for steps in (50, 200) for bounced in (False, True)}
    for _ in range(200):
        start = paths.start(rng)
        if rng.random() < 0.3:
            start[2 * paths.d :] += 1000  # Never runs out.
        for steps in (50, 200):
            end = paths.run(start, 1.5 / steps, steps)
            errors[steps, paths.bounces > 0].append(abs(paths.energy(end) - paths.energy(start)))
    assert bool(errors[50, True]) == (dynamics in BOUNCING)
    if dynamics[1] == "delayed":
        assert max(map(max, errors.values())) < 1e-9
        return
    # Second order: a quarter of the step leaves a sixteenth of the error, with or without bounces.
    for bounced in {False, dynamics in BOUNCING}:
        coarse, fine = np.median(errors[50, bounced]), np.median(errors[200, bounced])
        assert fine < max(coarse / 10, 1e-11)


@every_target
@every_dynamics
def test_volume_is_preserved_across_a_bounce(name, dynamics):
    paths, rng = Trajectories.on(name, dynamics), np.random.default_rng(2)
    determinants = []
    for _ in range(300):
        start = paths.start(rng)
        paths.run(start, 0.15, 5)
        if (paths.bounces or dynamics not in BOUNCING) and len(determinants) < 5:
            determinants.append(paths.determinant(start, 0.15, 5))
    np.testing.assert_allclose(np.abs(determinants), np.ones(5), atol=1e-4)


@every_dynamics
def test_turning_back_at_a_rejection_is_reversible(dynamics, tmp_path):
    program = tmp_path / "fence.stan"
    program.write_text(
        'parameters { vector[2] x; } model { x ~ normal(0, 2); if (x[1] > 0.5) reject("fence"); }'
    )
    paths = Trajectories(StanTarget(Model(program)), dynamics, Whitening.unit(2))
    start = np.concatenate([[0, 0.3, 1, 0.4], np.full(len(paths.system.inertia.level), 9.0)])
    end = paths.run(start, 0.11, 9)
    assert paths.handle.last_rejection.startswith("fence")
    assert end[0] < 0.5 and end[2] < 0
    np.testing.assert_allclose(paths.flipped(paths.run(paths.flipped(end), 0.11, 9)), start, atol=1e-12)


@pytest.mark.parametrize("dynamics", [d for d in DYNAMICS if d[0] != "flat"], ids="-".join)
def test_a_surrogate_equal_to_the_target_rotates_without_a_bounce(dynamics, tmp_path):
    program = tmp_path / "normal.stan"
    program.write_text("parameters { vector[3] x; } model { x ~ std_normal(); }")
    paths = Trajectories(StanTarget(Model(program)), dynamics, Whitening.unit(3))
    start = paths.start(np.random.default_rng(3))
    end = paths.run(start, 0.7, 3)
    assert paths.bounces == 0
    np.testing.assert_allclose(end[:3], np.cos(2.1) * start[:3] + np.sin(2.1) * start[3:6])
    assert paths.energy(end) == pytest.approx(paths.energy(start))
