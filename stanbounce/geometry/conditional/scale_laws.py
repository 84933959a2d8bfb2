"""How the scale of a non-centred effect depends on its hubs, from exact values at some samples.

The log scale is linear for a positive standard deviation, variance or precision. It has a softplus for a
bounded one or a proportion, `exp(2 hub)` for the spectrum of a squared-exponential kernel, and saturates
under a regularised horseshoe. Any other law is approximated near the draws.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.conditional.tape import Op, Recorder

EXACT = 1e-6  # The error in a log scale within which a law is the true one.
ITERATIONS = 40  # Of the fit of a saturating law.
RIDGE = 1e-4  # On the bends of an approximate law, which extrapolate worse than its slopes.
_BENDS = ((Op.SOFTPLUS, 1.0), (Op.EXP, 2.0))

Law = dict[int, float]  # The log scale, as a linear combination of nodes.


def record_scales(
    samples: Floats, logs: Floats, parents: Sequence[list[int]], recorder: Recorder
) -> Integers:
    """The node of each coordinate. `logs` is (sample, coordinate), and the first half are near the draws."""
    sharing = defaultdict(list)
    for member, hubs in enumerate(parents):
        if hubs:
            sharing[tuple(hubs), (logs[:, member].round(7) + 0.0).tobytes()].append(member)
    nodes = np.full(len(parents), recorder.one)
    unexplained = defaultdict(list)
    for (own, _), members in sharing.items():
        if (law := _exact_law(samples, logs[:, members[0]], own, recorder)) is None:
            unexplained[len(own)].append((own, members))
        else:
            nodes[members] = recorder.apply(Op.EXP, law)
    for cases in unexplained.values():
        inputs = np.array([_with_one(samples[:, own]) for own, _ in cases])
        fits = _saturating(inputs, np.array([logs[:, members[0]] for _, members in cases]))
        for (own, members), fit in zip(cases, fits, strict=True):
            if fit is None:
                law = _approximate_law(samples, logs[:, members[0]], own, recorder)
            else:
                line, bend = (_law((*own, recorder.one), part) for part in fit)
                law = line | {recorder.apply(Op.SOFTPLUS, bend): -0.5}
            nodes[members] = recorder.apply(Op.EXP, law)
    return nodes


def _with_one(values: Floats) -> Floats:
    return np.column_stack([values, np.ones(len(values))])


def _law(nodes: Sequence[int], coefficients: np.ndarray) -> Law:
    return {node: c for node, c in zip(nodes, coefficients.tolist(), strict=True) if abs(c) > 1e-10}


def _bent(values: Floats, op: Op, rate: float) -> Floats:
    return np.logaddexp(0, rate * values) if op == Op.SOFTPLUS else np.exp(rate * values)


def _exact_law(samples: Floats, logs: Floats, hubs: tuple[int, ...], recorder: Recorder) -> Law | None:
    usable = np.isfinite(logs)
    values, logs = samples[:, hubs][usable], logs[usable]
    for bend in (None, *_BENDS):
        design = _with_one(values if bend is None else np.hstack([values, _bent(values, *bend)]))
        if len(design) <= design.shape[1] or not np.isfinite(design).all():
            continue
        coefficients = np.linalg.lstsq(design, logs)[0]
        if np.abs(design @ coefficients - logs).max() < EXACT:
            bends = [recorder.apply(bend[0], {hub: bend[1]}) for hub in hubs] if bend else []
            return _law((*hubs, *bends, recorder.one), coefficients)
    return None


def _approximate_law(samples: Floats, logs: Floats, hubs: tuple[int, ...], recorder: Recorder) -> Law:
    near = np.flatnonzero(np.isfinite(logs[: len(logs) // 2]))
    values = samples[:, hubs][near]
    design = _with_one(np.hstack([values, _bent(values, *_BENDS[0])]))
    ridge = np.diag(np.repeat([1e-9, RIDGE * len(near), 1e-9], [len(hubs), len(hubs), 1]))
    coefficients = np.linalg.solve(design.T @ design + ridge, design.T @ logs[near])
    bends = [recorder.apply(Op.SOFTPLUS, {hub: 1.0}) for hub in hubs]
    return _law((*hubs, *bends, recorder.one), coefficients)


def _saturating(inputs: Floats, logs: Floats) -> list[Floats | None]:
    """For each case, the exact `a` and `b` of `a x - softplus(b x) / 2` if there are any.

    `inputs` is (case, sample, input). The steps are Levenberg-Marquardt's, for all cases at once.
    """
    usable = np.isfinite(logs)
    inputs, logs = inputs * usable[..., None], np.where(usable, logs, 0.0)

    def errors(fit: Floats) -> tuple[Floats, Floats]:
        line, bend = np.einsum("cki,csi->kcs", fit, inputs)
        return (line - 0.5 * np.logaddexp(0, bend) - logs) * usable, bend

    slope = (np.linalg.pinv(inputs) @ logs[..., None])[..., 0]
    fit, damping = np.stack([slope, 2 * slope], axis=1), np.full(len(logs), 0.01)
    error, bend = errors(fit)
    for _ in range(ITERATIONS):
        jacobian = np.concatenate([inputs, -0.25 * (1 + np.tanh(bend / 2))[..., None] * inputs], axis=2)
        normal = jacobian.mT @ jacobian + damping[:, None, None] * np.eye(jacobian.shape[2])
        trial = fit - np.linalg.solve(normal, jacobian.mT @ error[..., None]).reshape(fit.shape)
        better = (errors(trial)[0] ** 2).sum(1) < (error**2).sum(1)
        fit[better], damping = trial[better], np.maximum(damping * np.where(better, 0.2, 10.0), 1e-10)
        error, bend = errors(fit)
        if np.abs(error).max() < EXACT:
            break
    return [
        own if worst < 1e3 * EXACT else None for own, worst in zip(fit, np.abs(error).max(1), strict=True)
    ]
