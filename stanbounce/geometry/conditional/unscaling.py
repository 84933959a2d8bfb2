"""From terms in the scaled effects `v = T u` to those of the factor, with the non-centred effects' priors.

The factor is of `T' A T + P`. But where many effects have scales of their own and `A` is dense, that takes a
product for each pair of them. Those effects stay as `v`, with the prior `P / T^2`, and a last step divides.
"""

from dataclasses import replace

import numpy as np

from stanbounce.compilation.decorators import Integers
from stanbounce.geometry.conditional.form import Form
from stanbounce.geometry.conditional.measurement import Terms
from stanbounce.geometry.conditional.patterns import ranges
from stanbounce.geometry.conditional.tape import narrow
from stanbounce.geometry.map import Cloud

PAIRS_PER_EFFECT = 2  # Distinct pairs of scales, beyond which the last step costs less than their products.


def unscaled(terms: Terms, form: Form) -> tuple[Terms, Form]:
    """The terms, and the form with any such last step."""
    recorder, scaling, prior = form.recorder, form.frame.scaling, form.frame.prior
    one, staying = recorder.one, _staying(terms, form)
    stays, scales = np.zeros(one, bool), form.frame.diagonal[staying]
    stays[staying] = True
    starts = np.searchsorted(np.append(scaling.rows, one), np.arange(one + 2))
    sources = np.append(scaling.columns, one)
    factors = np.append(np.where(stays[scaling.rows], one, scaling.nodes), one)
    first, left = ranges(starts[terms.rows], np.diff(starts)[terms.rows])
    second, right = ranges(starts[terms.columns[first]], np.diff(starts)[terms.columns[first]])
    term, left = first[second], left[second]
    pair = np.minimum(factors[left], factors[right]), np.maximum(factors[left], factors[right])
    nodes = recorder.products(recorder.products(pair[0], terms.nodes[term]), pair[1])
    prior_nodes = np.full(one, one)
    prior_nodes[staying] = recorder.powers(scales, -2.0)
    terms = Terms(
        np.append(sources[left], prior.rows),
        np.append(sources[right], prior.columns),
        np.append(nodes, prior_nodes[prior.rows]),
        np.append(terms.coefficients[term], prior.entries),
    )
    return terms, _with_last_step(form, staying, scales) if len(staying) else form


def _staying(terms: Terms, form: Form) -> Integers:
    frame, one = form.frame, form.recorder.one
    plain = np.append((frame.diagonal != one) & (np.bincount(frame.prior.rows, minlength=one) == 1), False)
    plain[frame.rows] = plain[frame.columns] = False
    if form.soft_sum:
        plain[form.soft_sum.members] = False
    if len(form.recursion.rows):
        plain[form.recursion.members] = False
    among = plain[terms.rows] & plain[terms.columns]
    pairs = np.unique(frame.diagonal[terms.rows[among]] << 32 | frame.diagonal[terms.columns[among]])
    return np.flatnonzero(plain & (len(pairs) > 2 * PAIRS_PER_EFFECT * plain.sum()))


def _with_last_step(form: Form, staying: Integers, scales: Integers) -> Form:
    step, recorder = form.recursion, form.recorder
    divisors = np.full(recorder.one, recorder.one)
    divisors[step.members] = step.scales
    divisors[staying] = recorder.products(divisors[staying], scales)
    members = np.union1d(step.members, staying)
    step = replace(step, members=narrow(members), scales=narrow(divisors[members]))
    points, gradients = (values.copy() for values in form.cloud)
    factors = form.frame.tape.values(points)[:, scales]
    points[:, staying] *= factors
    gradients[:, staying] /= factors
    return form._replace(recursion=step, cloud=Cloud(points, gradients))
