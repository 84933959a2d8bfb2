"""The values of the size expressions in declarations."""

import operator
from contextlib import suppress
from typing import Any

from stanbounce.stan.backends import checks, sandbox
from stanbounce.stan.backends.bridgestan import StanError
from stanbounce.stan.backends.sandbox import RefusedError
from stanbounce.stan.data.numbers import to_json
from stanbounce.stan.program.reader import Declaration, Outline
from stanbounce.stan.program.tokens import Tokens

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul}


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
        except (RefusedError, StanError):
            return None

    def plain_size(self, expression: str) -> int | None:
        """The size, if it takes no more than sums and products of integer data."""
        tokens = Tokens(expression)
        with suppress(LookupError, RecursionError):
            return self._arithmetic(tokens, 0, len(tokens.words))
        return None

    def _size(self, expression: str) -> int:
        if expression not in self._known:
            size = self.plain_size(expression)
            self._known[expression] = self._ask_stan(expression) if size is None else size
        return self._known[expression]

    def _arithmetic(self, tokens: Tokens, start: int, stop: int) -> int:
        for signs in (("+", "-"), ("*",)):
            if i := max((i for i in tokens.level(start, stop) if tokens[i] in signs), default=0):
                return _OPERATORS[tokens[i]](
                    self._arithmetic(tokens, start, i), self._arithmetic(tokens, i + 1, stop)
                )
        if tokens[start] == "(" and tokens.after(start) == stop:
            return self._arithmetic(tokens, start + 1, stop - 1)
        value = int(tokens[start]) if tokens[start].isdigit() else self.data[tokens[start]]
        if stop == start + 1 and isinstance(value, int):
            return value
        raise LookupError

    def _ask_stan(self, expression: str) -> int:
        words = set(Tokens(expression).words)
        declarations = self.outline.declarations
        if any(declared.name in words for declared in declarations["transformed data"]):
            data, head = self.data, self.outline.through("transformed data")
        else:
            used = [declared for declared in declarations["data"] if declared.name in words]
            data = {declared.name: self.data[declared.name] for declared in used}
            head = f"data {{ {' '.join(map(self._redeclare, used))} }}"
            if words & self.outline.words_in("functions"):
                head = self.outline.through("functions") + head
        program = f"{head} generated quantities {{ int stanbounce_size = {expression}; }}"
        return int(sandbox.call(checks.run_once, checks.Case(program, to_json(data), 0))[0][0])

    def _redeclare(self, declared: Declaration) -> str:
        """A declaration that stands alone: its sizes are numbers and it has no constraint."""
        if declared.kind not in ("int", "real"):
            raise RefusedError(declared.name)
        sizes = [str(self._size(expression)) for expression in declared.sizes]
        element, rank = declared.type, 0
        if element not in ("int", "real"):
            rank = 2 if "matrix" in element or "cholesky" in element else 1
            element = "matrix" if rank == 2 else "row_vector" if element == "row_vector" else "vector"
            element += f"[{', '.join(sizes[-rank:])}]"
        outer = sizes[: len(sizes) - rank]
        return (f"array[{', '.join(outer)}] " if outer else "") + f"{element} {declared.name};"
