"""Finding the basis of `rotation.py`, and the terms of the factor in it."""

import numpy as np
from scipy import linalg

from stanbounce.compilation.decorators import Floats, Integers, as_floats
from stanbounce.geometry.conditional.form import Form
from stanbounce.geometry.conditional.measurement import NEGLIGIBLE, Terms
from stanbounce.geometry.conditional.rotation import Rotation
from stanbounce.geometry.conditional.tape import narrow
from stanbounce.geometry.map import Cloud

MOST_NUMBERS = 10_000_000  # In the members' rows of every weight's matrix.
LEAST_FILL = 0.5  # The share of the entries among the members, for a basis to be cheaper than a factor.


def rotated(terms: Terms, form: Form, members: Integers) -> tuple[Terms, Form, Rotation] | None:
    """Among the members it keeps only the diagonal, which is exact for two weights."""
    one, count = form.recorder.one, len(members)
    own, joins = np.isin(terms.rows, members), np.isin(terms.columns, members)
    inner, sizes = np.unique(terms.nodes[own & joins], return_counts=True)
    nodes = np.union1d(terms.nodes[own], one)
    others = np.setdiff1d(np.union1d(terms.columns[own], one), members)
    if (
        len(inner) > 2
        or sizes.max(initial=0) <= LEAST_FILL * count**2
        or len(nodes) * count**2 > MOST_NUMBERS
    ):
        return None
    dense, prior = inner[sizes.argmax()], inner[sizes.argmin()] if len(inner) > 1 else one
    places, columns = np.zeros(one + 1, np.int64), np.append(members, others)
    places[columns] = np.arange(len(columns))
    rows = np.zeros((len(nodes), count, len(columns)))  # (weight, member, column)
    at = np.searchsorted(nodes, terms.nodes[own]), places[terms.rows[own]], places[terms.columns[own]]
    np.add.at(rows, at, terms.coefficients[own])
    values = form.recorder.tape().values(form.cloud.points)
    weights, inputs = values[:, nodes].T, values[:, columns] * np.where(columns == one, -1.0, 1.0)
    _linearise(rows, weights, inputs, -form.cloud.gradients[:, members], int(np.searchsorted(nodes, prior)))

    typical = np.tensordot(np.median(weights, axis=1), rows[:, :, :count], 1)
    try:
        basis = linalg.eigh(rows[np.searchsorted(nodes, dense), :, :count], typical, check_finite=False)[1]
    except linalg.LinAlgError:  # It is not convex.
        return None
    basis /= np.exp(np.linalg.slogdet(basis)[1] / count)
    step, rows = Rotation(narrow(members), as_floats(basis), as_floats(linalg.inv(basis))), basis.T @ rows
    entries = np.dstack([np.vecdot(rows[:, :, :count], basis.T), rows[:, :, count:]])
    weight, row, column = np.nonzero(np.abs(entries) > NEGLIGIBLE * np.abs(entries).max(1, keepdims=True))
    columns = np.where(column == 0, members[row], others[column - 1])
    found = np.array([members[row], columns, nodes[weight]]), entries[weight, row, column]
    mirrored = (column > 0) & (columns != one)
    indices = np.hstack([np.array(terms[:3])[:, ~own & ~joins], found[0], found[0][[1, 0, 2]][:, mirrored]])
    coefficients = np.concatenate([terms.coefficients[~own & ~joins], found[1], found[1][mirrored]])
    points, gradients = (part.copy() for part in form.cloud)
    points[:, members] = points[:, members] @ step.inverse.T
    gradients[:, members] = gradients[:, members] @ basis
    return Terms._make([*indices, coefficients]), form._replace(cloud=Cloud(points, gradients)), step


def _linearise(rows: Floats, weights: Floats, inputs: Floats, gradients: Floats, prior: int) -> None:
    """Add to the prior's rows the mean slope of what they leave of each gradient, among the draws.

    A Hessian at one point says little of a Student prior, and nothing of a Laplace one.
    """
    count = rows.shape[1]
    left = (gradients - (weights[:, :, None] * (inputs @ rows.mT)).sum(0)) / weights[prior, :, None]
    centre = inputs[:, :count].mean(0)
    slopes = ((inputs[:, :count] - centre) * left).mean(0) / inputs[:, :count].var(0)
    slopes = np.maximum(slopes, -np.maximum(rows[prior].diagonal(), 0.0))
    rows[prior, range(count), range(count)] += slopes
    rows[prior, :, -1] += slopes * centre - left.mean(0)
