"""The simple functions of a parent whose products weigh Gaussian factors: their values, and their nodes."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from stanbounce.compilation.decorators import Floats
from stanbounce.geometry.conditional.tape import Op, Recorder

_FUNCTIONS = {
    "plain": np.positive,
    "exp": np.exp,
    "logistic": expit,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "sinh cosh": lambda values: np.sinh(values) * np.cosh(values),
}


class Atom(NamedTuple):
    parent: int
    function: str
    power: float
    # The function is summed over so many coordinates before the parent too, as in an ordered vector.
    earlier: int = 0

    @property
    def parents(self) -> range:
        return range(self.parent - self.earlier, self.parent + 1)


Product = tuple[Atom, ...]  # Of distinct parents.


def parents_of(products: Iterable[Product]) -> list[int]:
    return sorted({parent for product in products for atom in product for parent in atom.parents})


def atom_values(atom: Atom, points: Floats) -> Floats:
    values = points[:, atom.parent - atom.earlier : atom.parent + 1]
    return _FUNCTIONS[atom.function](values).sum(1) ** atom.power


def product_values(products: Sequence[Product], points: Floats) -> Floats:
    """(point, product)"""
    atoms = {atom: atom_values(atom, points) for atom in set().union(*products)}
    ones = np.ones(len(points))
    return np.column_stack([math.prod((atoms[atom] for atom in own), start=ones) for own in products])


def record_product(product: Product, recorder: Recorder) -> int:
    node = recorder.one
    for atom in product:
        node = recorder.product(node, _record(atom, recorder))
    return node


def _record(atom: Atom, recorder: Recorder) -> int:
    parent, function, power, _ = atom
    if function == "plain":
        return parent if power == 1 else recorder.product(parent, parent)
    if function == "logistic":
        return recorder.apply(Op.EXP, {recorder.apply(Op.SOFTPLUS, {parent: -1.0}): -power})
    if function == "exp":
        log_sum = {atom.parents[0]: 1.0}
        for later in atom.parents[1:]:
            log_sum[recorder.apply(Op.SOFTPLUS, {later: 1.0} | dict.fromkeys(log_sum, -1.0))] = 1.0
        return recorder.apply(Op.EXP, dict.fromkeys(log_sum, power))
    softplus = recorder.apply(Op.SOFTPLUS, {parent: 2.0})
    cosh = recorder.apply(Op.EXP, {softplus: 1.0, parent: -1.0, recorder.one: -math.log(2)})
    if function == "cosh":
        return cosh
    sinh = recorder.product(recorder.apply(Op.TANH, {parent: 1.0}), cosh)
    return recorder.product(sinh, cosh if function == "sinh cosh" else sinh if power == 2 else recorder.one)
