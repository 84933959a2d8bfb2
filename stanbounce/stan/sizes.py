"""The values of the size expressions in declarations."""

import ast
import json
import operator
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from stanbounce.stan.backends import embedded
from stanbounce.stan.backends.bridgestan import StanError
from stanbounce.stan.program.declarations import Declaration, Outline

_OPERATORS: dict[type, Callable[[int, int], int]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
}


class Sizes:
    """Works out sizes from the data seen so far.

    Sums and products of integers are done here. Anything else is put to Stan, as a small program.
    """

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self.data: dict[str, Any] = {}  # As they will be written to JSON.
        self._known: dict[str, int] = {}

    def shape(self, declaration: Declaration) -> tuple[int, ...] | None:
        """The declared shape, or None where only the C++ backend could tell."""
        try:
            return tuple(self._size(expression) for expression in declaration.sizes)
        except (embedded.RefusedError, StanError):
            return None

    def plain_size(self, expression: str) -> int | None:
        """The size, if it takes no more than sums and products of integer data."""
        if re.fullmatch(r"[\w\s+*()-]{1,200}", expression):
            with suppress(SyntaxError, LookupError):
                return self._arithmetic(ast.parse(" ".join(expression.split()), mode="eval").body)
        return None

    def _size(self, expression: str) -> int:
        if expression not in self._known:
            size = self.plain_size(expression)
            self._known[expression] = self._ask_stan(expression) if size is None else size
        return self._known[expression]

    def _arithmetic(self, node: ast.expr) -> int:
        match node:
            case ast.Constant(int(number)):
                return number
            case ast.Name(name) if isinstance(self.data[name], int):
                return self.data[name]
            case ast.BinOp(left, sign, right):
                return _OPERATORS[type(sign)](self._arithmetic(left), self._arithmetic(right))
        raise LookupError

    def _ask_stan(self, expression: str) -> int:
        words = set(re.findall(r"\w+", expression))
        declarations = self.outline.declarations
        if any(declared.name in words for declared in declarations["transformed data"]):
            data, head = self.data, self.outline.through("transformed data")
        else:
            used = [declared for declared in declarations["data"] if declared.name in words]
            data = {declared.name: self.data[declared.name] for declared in used}
            head = f"data {{ {' '.join(map(self._redeclare, used))} }}"
            if words & self.outline.words("functions"):
                head = self.outline.through("functions") + head
        program = f"{head} generated quantities {{ int stanbounce_size = {expression}; }}"
        values = embedded.bind(program, json.dumps(data))[1].generate(np.empty(0))
        if len(values) != 1:
            raise embedded.RefusedError(expression)
        return int(values[0])

    def _redeclare(self, declared: Declaration) -> str:
        """A declaration that stands alone: its sizes are numbers and it has no constraint."""
        if declared.kind not in ("int", "real"):
            raise embedded.RefusedError(declared.name)
        sizes = [str(self._size(expression)) for expression in declared.sizes]
        element, rank = declared.type, 0
        if element not in ("int", "real"):
            rank = 2 if re.search("matrix|cholesky", element) else 1
            element = "matrix" if rank == 2 else "row_vector" if element == "row_vector" else "vector"
            element += f"[{', '.join(sizes[-rank:])}]"
        outer = sizes[: len(sizes) - rank]
        return (f"array[{', '.join(outer)}] " if outer else "") + f"{element} {declared.name};"
