"""How the scale of a non-centred effect depends on its parents, from exact values at some samples.

The log scale is linear for a positive standard deviation, variance or precision. It has a softplus for a
bounded one or a proportion, `exp(2 parent)` for the spectrum of a squared-exponential kernel, and a tangent
for a half-Cauchy scale that is written as an angle. It saturates under a regularised horseshoe. Any other
law is approximated near the draws.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stanbounce.compilation.decorators import Floats, Integers
from stanbounce.geometry.conditional.tape import Op, Recorder

EXACT = 1e-6  # The error in a log scale within which a law is the true one.
NEARLY_EXACT = 1e-3  # The same for a law whose bend few samples reach.
ITERATIONS = 40  # Of the fit of a saturating law.
RIDGE = 1e-4  # On the bends of an approximate law, which extrapolate worse than its slopes.
_BENDS = ((Op.SOFTPLUS, 1.0), (Op.EXP, 2.0), (Op.LOG_TAN, 1.0))

FEWEST_SHARING = 4  # Scales, for one law to be tried on them all.

Law = dict[int, float]  # The log scale, as a linear combination of nodes.


class _Form(NamedTuple):
    """`line @ x + weights @ op(bends @ x)`, where `x` is the values of some parents and then 1."""

    line: Floats
    op: Op
    bends: Floats
    weights: Floats

    def at(self, inputs: Floats) -> Floats:
        return inputs @ self.line + _bent(inputs @ self.bends.T, self.op) @ self.weights

    def record(self, parents: Sequence[int], recorder: Recorder, constant: float = 0.0) -> int:
        inputs = *parents, recorder.one
        bends = [recorder.apply(self.op, _law(inputs, bend.tolist())) for bend in self.bends]
        *slopes, own = self.line.tolist()
        law = _law((*bends, *inputs), [*self.weights.tolist(), *slopes, own + constant])
        return recorder.apply(Op.EXP, law)


def record_scales(
    samples: Floats, logs: Floats, parents: Sequence[list[int]], recorder: Recorder
) -> Integers:
    """The node of each coordinate. `logs` is (sample, coordinate), and the first half are near the draws."""
    sharing = defaultdict(list)
    for member, own_parents in enumerate(parents):
        if own_parents:
            sharing[tuple(own_parents), (logs[:, member].round(7) + 0.0).tobytes()].append(member)
    by_count = defaultdict(list)
    for (own, _), members in sharing.items():
        by_count[len(own)].append((own, members))
    nodes = np.full(len(parents), recorder.one)
    for cases in by_count.values():
        inputs = np.array([np.column_stack([samples[:, own], np.ones(len(samples))]) for own, _ in cases])
        forms = _forms(inputs, np.array([logs[:, members[0]] for _, members in cases]))
        for (own, members), (form, constant) in zip(cases, forms, strict=True):
            nodes[members] = form.record(own, recorder, constant)
    return nodes


def _forms(inputs: Floats, logs: Floats) -> list[tuple[_Form, float]]:
    """For each case, a form and a constant to add to it. `inputs` is (case, sample, input)."""
    found = _shared_form(inputs, logs) if len(logs) >= FEWEST_SHARING else {}
    for case in range(len(logs)):
        if case not in found and (form := _exact_form(inputs[case], logs[case])):
            found[case] = form, 0.0
    if left := [case for case in range(len(logs)) if case not in found]:
        for case, form in zip(left, _saturating(inputs[left], logs[left]), strict=True):
            found[case] = form or _approximate_form(inputs[case], logs[case]), 0.0
    return [found[case] for case in range(len(logs))]


def _shared_form(inputs: Floats, logs: Floats) -> dict[int, tuple[_Form, float]]:
    """The cases that follow the law of one that bends most. Their own samples may never reach the bend."""
    crooked = logs - (inputs @ (np.linalg.pinv(inputs) @ logs[..., None]))[..., 0]
    best = np.argsort(-np.nan_to_num(crooked.std(1)))[:FEWEST_SHARING]
    exact = _exact_form(inputs[best[0]], logs[best[0]])
    if (form := exact or next(filter(None, _saturating(inputs[best], logs[best])), None)) is None:
        return {}
    errors = logs - form.at(inputs)
    fits = np.where(np.isfinite(logs), np.abs(errors - errors[:, :1]), 0.0).max(1) < NEARLY_EXACT
    return {case: (form, float(errors[case, 0])) for case in np.flatnonzero(fits).tolist()}


def _law(nodes: Sequence[int], coefficients: Sequence[float]) -> Law:
    return {node: c for node, c in zip(nodes, coefficients, strict=True) if abs(c) > 1e-10}


def _bent(values: Floats, op: Op) -> Floats:
    if op == Op.LOG_TAN:
        return -np.sign(values) * np.log(np.tan(np.pi / 2 / (1 + np.exp(np.abs(values)))))
    return np.logaddexp(0, values) if op == Op.SOFTPLUS else np.exp(values)


def _exact_form(inputs: Floats, logs: Floats) -> _Form | None:
    usable, count = np.isfinite(logs), inputs.shape[1]
    inputs, logs, each = inputs[usable], logs[usable], np.eye(count)[:-1]
    for op, bends in ((Op.EXP, each[:0]), *((op, rate * each) for op, rate in _BENDS)):
        design = np.hstack([inputs, _bent(inputs @ bends.T, op)])
        if len(design) <= design.shape[1] or not np.isfinite(design).all():
            continue
        coefficients: Any = np.linalg.lstsq(design, logs)[0]
        if np.abs(design @ coefficients - logs).max() < EXACT:
            return _Form(coefficients[:count], op, bends, coefficients[count:])
    return None


def _approximate_form(inputs: Floats, logs: Floats) -> _Form:
    near, count = np.flatnonzero(np.isfinite(logs[: len(logs) // 2])), inputs.shape[1]
    design = np.hstack([inputs[near], _bent(inputs[near, :-1], Op.SOFTPLUS)])
    ridge = np.diag(np.repeat([1e-9, RIDGE * len(near)], [count, count - 1]))
    coefficients: Any = np.linalg.solve(design.T @ design + ridge, design.T @ logs[near])
    return _Form(coefficients[:count], Op.SOFTPLUS, np.eye(count)[:-1], coefficients[count:])


def _saturating(inputs: Floats, logs: Floats) -> list[_Form | None]:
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
        if np.abs(error).max() < EXACT * NEARLY_EXACT:
            break
    return [
        _Form(line, Op.SOFTPLUS, bend[None], np.array([-0.5])) if worst < NEARLY_EXACT else None
        for (line, bend), worst in zip(fit, np.abs(error).max(1), strict=True)
    ]
