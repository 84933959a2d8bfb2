"""Tuning the sweeps: rounds of doubling length, with new maps after each."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stanbounce.compilation.decorators import Floats
from stanbounce.dynamics.chain import ChainState
from stanbounce.dynamics.discontinuous import Sweeps
from stanbounce.dynamics.kernel import MAX_STEPS, Kernel
from stanbounce.dynamics.settings import metric_name
from stanbounce.warmup.candidates.discontinuous.detection import FindJumps, Jumps
from stanbounce.warmup.candidates.discontinuous.maps import Maps
from stanbounce.warmup.candidates.discontinuous.starts import placings
from stanbounce.warmup.candidates.requested import with_acceptance
from stanbounce.warmup.candidates.trajectories import hmc
from stanbounce.warmup.chains import QUARTER_TURN, Chain, Tuning, capacity
from stanbounce.warmup.impropriety import IMPROPER_STEPS, improper_note
from stanbounce.warmup.pilot import Pilot, Seen, adaptation_for, adapted_step
from stanbounce.warmup.probing import Outline
from stanbounce.warmup.score import slowest_time, tail_time
from stanbounce.warmup.task import Task, Tuned
from stanbounce.warmup.windows import FIRST_WINDOW

FEWEST_ROUNDS, MOST_ROUNDS = 5, 8  # Of doubling length.
LOOKS = (1, 3)  # The rounds after which to look for latent structure.
ENOUGH_DRAWS = 100  # Effective ones in a round.
MOST_EVALUATIONS = 200_000  # After which no round begins.
# A walker is moved if its log density trails the best by this, and by so many of its standard deviations,
# with and without the volume that its gradients show.
BEHIND, BEHIND_DEVIATIONS = 15.0, 3.0
MOVED_AIM, WIDEST_ANGLE = 0.25, QUARTER_TURN + 0.2  # The share of its turns that a coordinate can pay for.
MOST_SWEEPS = 4
MOST_NUMBERS, FEWEST_DRAWS = 500_000, 1000  # Of a round, for a fit. With more, it would outlast the round.
REMOTE, MOST_SENT = 2.2, 4  # A rough position that the maps give little weight, and the scouts for such.
LEAST_RISK, ALONE = 0.02, 4.0  # With so great a risk, a coordinate is never in a block.
MOST_HALVINGS = 8  # A jump can make a smooth coordinate far narrower than the maps have seen it.
# The transitions of a draw aim at this autocorrelation time, within these bounds on its evaluations: so many,
# and so many more for each rough coordinate. There is a least, since warm-up can miss where a chain sticks.
TIME_PER_DRAW, LEAST_EVALUATIONS, MOST_PER_DRAW = 2.5, (17, 3), (120, 0.6)


def warm_up_discontinuous(task: Task, own: Pilot, jumps: Jumps, scale: Floats) -> Tuned:
    """`own` has the run's chains, and `scale` is a rough one for each coordinate."""
    chains, outline = len(own.chains), own.outline

    def run_jobs(jobs: Sequence[Any]) -> list[Any]:
        """The run's own chains go as one batch, by which `save_warmup` knows them."""
        return [
            result for batch in (jobs[:chains], jobs[chains:]) if batch for result in task.run_jobs(batch)
        ]

    walkers = [Chain(arrival.state) for arrival in run_jobs(placings(task, own.states, jumps, scale))]
    pilot = replace(own, chains=walkers, run_jobs=run_jobs)
    tuning = _Tuning(task, pilot, Maps.first(jumps, np.array([s.point for s in pilot.states]), scale))
    for number in range(MOST_ROUNDS):
        if (length := pilot.length(FIRST_WINDOW << number)) < 4:
            break
        settled = tuning.round(number, length, outline, scale)
        spent = sum(state.evaluations for state in pilot.states)
        if number + 1 >= FEWEST_ROUNDS and (settled or spent > MOST_EVALUATIONS):
            break
    kept = tuning.furthest_apart(chains) if not tuning.mixes else range(chains)
    spent = sum(state.evaluations for state in pilot.states[chains:])
    pilot.chains, places = walkers[:chains], pilot.states
    for chain, place in zip(pilot.chains, [places[i] for i in kept], strict=True):
        chain.move_to(place.point, place.point_gradient, place.log_density)
    walkers[0].state = replace(walkers[0].state, evaluations=walkers[0].state.evaluations + spent)
    if note := improper_note(task.target, pilot):
        return pilot.finish(
            replace(tuning.frozen(), transitions_per_draw=1, max_steps=IMPROPER_STEPS), [note]
        )
    return pilot.finish(with_acceptance(task.request, pilot, tuning.frozen()))


def _slowest_time(seen: Seen) -> float:
    """In transitions. A round cannot show a time beyond its own length."""
    return seen.thin * min(max(slowest_time(seen.points, seen.lp), tail_time(seen.points)), seen.lp.shape[1])


def _for_fitting(seen: Seen) -> Seen:
    widest = min(seen.lp.size // FEWEST_DRAWS, len(seen.lp[0]) // FIRST_WINDOW)
    stride = min(math.ceil(seen.points.size / MOST_NUMBERS), widest)
    return seen.at(slice(None), slice(None, None, max(1, stride)))


class _Tuning:
    def __init__(self, task: Task, pilot: Pilot, maps: Maps) -> None:
        self.task, self.pilot, self.maps = task, pilot, maps
        self.angles = np.full(len(maps.jumps.state.point), QUARTER_TURN / 2)
        self.risks = np.full(len(self.angles), ALONE)
        self.history: Seen | None = None
        self.outposts: list[ChainState] = []  # Where the first round left the walkers.
        self.step_size, self.time, self.mixes = 0.5, math.inf, False
        self.means = np.array([state.point for state in pilot.states])  # Of each walker's last round.

    def round(self, number: int, length: int, outline: Outline, scale: Floats) -> bool:
        """Whether the maps that ran were good enough, and had draws enough to make the next.

        The first round has no sweeps, so that the smooth coordinates settle wherever a scout was placed.
        """
        kernel = self._kernel(FIRST_WINDOW << number, min(number, 1))
        self._send_back(kernel)
        seen = self.pilot.run(kernel, length, adaptation_for(length))
        thin, history = seen.thin, _for_fitting(seen)
        if self.history:
            history = Seen(*map(np.hstack, zip(self.history[:3], history[:3], strict=True)))  # type: ignore[arg-type]
        seen, self.history = self._without_stragglers(seen, history, number)
        self.outposts = self.outposts or self.pilot.states
        moved = len(seen.points) < len(self.pilot.states)
        self.means = np.array([state.point for state in self.pilot.states])
        self.step_size = float(np.exp(np.mean([np.log(adapted_step(stats)) for stats in seen.stats])))
        if number:
            self._adapt_turns(kernel, seen, thin)
        before, self.time = self.time, _slowest_time(seen)
        self.mixes = not moved and seen.lp.size * thin / self.time >= ENOUGH_DRAWS
        grew = self._find_more(number, outline, scale)
        looked_in = outline if number in LOOKS else None
        self.maps = self.maps.refitted(_for_fitting(seen), self.history, self.pilot, looked_in)
        is_quick = self.time / TIME_PER_DRAW < self._transitions(1)[0]
        return self.mixes and not grew and (is_quick or before < 2 * self.time + 2)

    def _send_back(self, kernel: Kernel) -> None:
        """Walkers can all leave a minor mode by chance. The maps would then lose the way there."""
        if self.outposts and (scouts := self.pilot.chains[len(self.task.seeds) :]):
            positions = kernel.whitening.to_positions(np.array([state.point for state in self.outposts]))
            rough = positions[:, kernel.sweeps.coordinates]
            remote = [i for i in np.argsort(rough[:, 0]) if np.abs(rough[i]).max() > REMOTE]
            chosen = np.linspace(0, len(remote) - 1, min(MOST_SENT, len(remote))).round().astype(int)
            for scout, place in zip(scouts, (self.outposts[remote[k]] for k in chosen), strict=False):
                scout.move_to(place.point, place.point_gradient, place.log_density)

    def _kernel(self, most_steps: int, sweeps: int) -> Kernel:
        maps, rough = self.maps, self.maps.jumps.coordinates
        return replace(
            hmc(Tuning(maps.whitening, None, self.step_size, maps.travel_time), Kernel.draw_budget),
            inertia="coordinate",
            blocks=np.arange(len(self.angles)),
            metric=metric_name(self.task.request, maps.inner.whitening),
            max_halvings=MOST_HALVINGS,
            max_steps=min(most_steps, MAX_STEPS),
            sweeps=Sweeps(sweeps, rough, self.angles[rough], self.risks[rough]),
        )

    def _cost(self, sweeps: int) -> float:
        """The evaluations in a transition."""
        steps = (
            np.clip(self.maps.travel_time / self.step_size, 1, MAX_STEPS) if len(self.maps.smooth) else 0.0
        )
        return float(1 + steps + sweeps * max(1.0, self.risks[self.maps.jumps.coordinates].clip(0, 1).sum()))

    def _transitions(self, sweeps: int) -> Floats:
        """The least and the most in a draw."""
        rough = len(self.maps.jumps.coordinates)
        return np.dot([LEAST_EVALUATIONS, MOST_PER_DRAW], (1, rough)) / self._cost(sweeps)

    def frozen(self) -> Kernel:
        """Sweeps get about as much work as the rest of a transition."""
        sweeps = int(np.clip(self._cost(0) / (self._cost(1) - self._cost(0)), 1, MOST_SWEEPS))
        (least, most), time = self._transitions(sweeps), self.time if math.isfinite(self.time) else 1.0
        transitions = min(max(time / TIME_PER_DRAW, least), most)
        return replace(self._kernel(MAX_STEPS, sweeps), transitions_per_draw=max(1, round(transitions)))

    def _without_stragglers(self, seen: Seen, history: Seen, number: int) -> tuple[Seen, Seen]:
        """Each takes the place and the history of a walker that is ahead.

        Only the history keeps a round's first draws, in which scouts are on their way.
        """
        states, late = self.pilot.states, seen.at(slice(None), slice(len(seen.lp[0]) // 2, None))
        steepness = np.square(late.gradients[:, :, self.maps.smooth]).mean(1) + 1e-300
        masses = late.lp.mean(1) - 0.5 * np.log(steepness).sum(1)
        trailing = np.minimum(*(v.max() - v for v in (masses, late.lp.mean(1))))
        behind = trailing > BEHIND + BEHIND_DEVIATIONS * math.sqrt(seen.points.shape[2] / 2)
        ahead, leaders = np.flatnonzero(~behind), np.arange(len(states))
        leaders[behind] = np.resize(ahead, behind.sum())
        for chain, place in zip(self.pilot.chains, [states[leader] for leader in leaders], strict=True):
            chain.move_to(place.point, place.point_gradient, place.log_density)
        stored = len(history.stats[0])
        kept = slice(max(0 if number else stored // 4, stored - capacity(seen.points.shape[2])), None)
        return seen.at(ahead, slice(len(seen.stats[0]) // 4, None)), history.at(leaders, kept)

    def _adapt_turns(self, kernel: Kernel, seen: Seen, thin: int) -> None:
        """A coordinate's bounces include those that the others in its blocks caused."""
        rough, risks = kernel.sweeps.coordinates, kernel.sweeps.risks
        changes = np.abs(np.diff(kernel.whitening.to_positions(seen.points)[:, :, rough], axis=1))
        stayed = ((changes < 1e-9).sum((0, 1)) + 0.5) / (changes[:, :, 0].size + 1)
        losses = -np.log1p(-(stayed ** (1 / thin)))
        if (shared := risks < 1).any():
            usual = losses[shared].mean()
            losses[shared] += risks[shared] * usual / min(1.0, risks[shared].sum()) - usual
        self.risks[rough] = losses.clip(LEAST_RISK, ALONE)
        factor = np.clip((np.exp(-self.risks[rough]) / MOVED_AIM) ** 2, 0.2, 4.0)
        self.angles[rough] = np.clip(self.angles[rough] * factor, 1e-3, WIDEST_ANGLE)

    def _find_more(self, number: int, outline: Outline, scale: Floats) -> bool:
        """A jump may show only from some places, so each round tries the smooth coordinates from another."""
        jumps, states = self.maps.jumps, self.pilot.states
        if not len(self.maps.smooth) or self.task.request.discontinuous:
            return False
        owners, walker = outline.owners.copy(), number % len(states)
        owners[jumps.coordinates] = -1
        walls = self.step_size < 0.1 and number in LOOKS
        more = replace(self.pilot, chains=[self.pilot.chains[walker]]).ask(FindJumps, scale, owners, walls)
        if len(more.coordinates):
            self.maps = Maps.first(jumps.joined(more), self.means, scale)
        return bool(len(more.coordinates))

    def furthest_apart(self, count: int) -> list[int]:
        """Walkers that did not mix are for R-hat to report."""
        places, chosen = (self.means - self.means.mean(0)) / (self.means.std(0) + 1e-300), [0]
        while len(chosen) < count:
            distances = np.abs(places[:, None] - places[chosen]).max(2).min(1)
            chosen.append(int(distances.argmax()))
        return chosen
