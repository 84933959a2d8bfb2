"""The one reader of a program: its blocks, functions, statements, declarations and densities.

Places are numbers of tokens. All but `blocks` and `functions` need text that Stan's compiler has accepted.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from stanbounce.stan.program.tokens import Tokens
from stanbounce.stan.variables import Block, Kind

OUTPUT_BLOCKS: tuple[Block, ...] = ("parameters", "transformed parameters", "generated quantities")
BLOCKS = ("functions", "data", "transformed data", *OUTPUT_BLOCKS[:2], "model", OUTPUT_BLOCKS[2])
_SQUARE_TYPES = {"cholesky_factor_corr", "cholesky_factor_cov", "corr_matrix", "cov_matrix"}
TYPES = _SQUARE_TYPES | {
    *("array", "tuple", "int", "real", "vector", "row_vector", "matrix"),
    *("complex", "complex_vector", "complex_row_vector", "complex_matrix"),
    *("ordered", "positive_ordered", "simplex", "unit_vector", "sum_to_zero_vector", "sum_to_zero_matrix"),
    *("column_stochastic_matrix", "row_stochastic_matrix"),
}
DISCRETE = re.compile(
    r"bernoulli|(beta_)?(neg_)?binomial|categorical|discrete_range|hypergeometric|(dirichlet_)?multinomial"
    r"|laplace_marginal|ordered_|poisson|yule_simon"
)
_CONTROL = {"for", "while", "if", "profile"}
_IN_BLOCKS = {";", *_CONTROL}
_SOLVER = re.compile(r"ode_|integrate_|dae|algebra_solver|solve_newton|solve_powell")


class Statement(NamedTuple):
    # "declaration", "{", a keyword such as "for" or "return", "~", "=" for any assignment (to `target` and
    # `jacobian` too), or ";" for the rest.
    kind: str
    span: range  # With its semicolon.
    inside: tuple["Statement", ...] = ()
    mark: int = -1  # The tilde, or the assignment's operator.

    def walk(self) -> Iterator["Statement"]:
        """Itself and all within it, in the order of the text."""
        waiting = [self]
        while waiting:
            yield (statement := waiting.pop())
            waiting += reversed(statement.inside)

    @property
    def own(self) -> range:
        """Its tokens before any inner statement."""
        return range(self.span.start, self.inside[0].span.start) if self.inside else self.span


@dataclass(frozen=True)
class Declaration:
    """Sizes and constraints are Stan expressions."""

    name: str
    type: str  # Of an array's elements, such as "real" or "simplex".
    sizes: tuple[str, ...]  # The array's, and then those of its vectors or matrices.
    constraint: str = ""  # What stands between < and >.
    fields: tuple["Declaration", ...] = ()  # The elements of a tuple, named "1", "2", ...
    place: int = 0  # Of the name.

    @property
    def kind(self) -> Kind:
        if self.type.startswith("complex"):
            return "complex"
        return "int" if self.type == "int" else "tuple" if self.type == "tuple" else "real"

    def constraint_words(self) -> set[str]:
        return set(Tokens(self.constraint).words).union(*(f.constraint_words() for f in self.fields))


class Function(NamedTuple):
    name: str
    place: int  # Of the name, which the type of the result comes before and the arguments after.
    span: range
    opener: int | None  # Of the body, which a mere declaration lacks.


class Density(NamedTuple):
    """`y ~ normal(0, 1) T[0, ];` or `normal_lpdf(y | 0, 1)`."""

    name: str  # "normal"
    discrete: bool
    statement: range
    variate: range
    arguments: list[range]
    tilde: int | None
    truncation: list[range]  # None or two, which are empty where there is no bound.


class Outline(Tokens):
    @cached_property
    def blocks(self) -> dict[str, range]:
        """Each block's tokens, with its braces, by its title."""
        spans = [range(index, self.after(index)) for index in self.level(0) if self[index] == "{"]
        starts = [0, *(span.stop for span in spans)]
        return {" ".join(self.words[a : span.start]): span for a, span in zip(starts, spans, strict=False)}

    @cached_property
    def functions(self) -> list[Function]:
        found, start = [], 2
        for i in self.level(2) if self[0] == "functions" else ():
            if self[i + 1] == "(" and self[i] != "tuple":
                end = self.after(i + 1)
                found.append(
                    Function(self[i], i, range(start, self.after(end)), end if self[end] == "{" else None)
                )
                start = self.after(end)
        return found

    @cached_property
    def bodies(self) -> list[tuple[str, Statement]]:
        """Each function's and then each other block's, with its name or title."""
        openers = [(function.name, function.opener) for function in self.functions if function.opener]
        openers += [(title, span.start) for title, span in self.blocks.items() if title != "functions"]
        return [(scope, self.statement(opener)) for scope, opener in openers]

    @cached_property
    def statements(self) -> list[Statement]:
        """All of them, at any depth."""
        return [statement for _, body in self.bodies for statement in body.walk()]

    @cached_property
    def declarations(self) -> dict[str, tuple[Declaration, ...]]:
        """Those at the top level of each block."""
        bodies = {
            title: self.statement(span.start) for title, span in self.blocks.items() if title != BLOCKS[0]
        }
        found = {
            title: tuple(d for s in body.inside for d in self.declared(s)) for title, body in bodies.items()
        }
        return dict.fromkeys(BLOCKS[1:], ()) | found

    @cached_property
    def densities(self) -> list[Density]:
        """Those in the functions, and in the blocks that make up the log density."""
        return [
            density
            for scope, body in self.bodies
            if scope not in ("transformed data", "generated quantities")
            for statement in body.walk()
            for index in statement.own
            if (density := self._density(statement, index))
        ]

    @cached_property
    def solves(self) -> bool:
        return any(_SOLVER.match(word) and self[i + 1] == "(" for i, word in enumerate(self.words))

    @cached_property
    def density_words(self) -> set[str]:
        """Those of the blocks that make up the log density, and of the functions that they reach."""
        blocks = (self.blocks.get(title, ()) for title in ("transformed parameters", "model"))
        return {self[i] for block in blocks for i in self.reached(block)}

    @property
    def may_stall(self) -> bool:
        return self.solves or "while" in self.density_words

    def words_in(self, block: str) -> set[str]:
        return self.words_of(self.blocks.get(block, range(0))[1:-1])

    def through(self, last: str) -> str:
        """The program without the blocks after `last`. Lines keep their numbers."""
        kept = [self.blocks[block] for block in BLOCKS[: BLOCKS.index(last) + 1] if block in self.blocks]
        return self.up_to(kept[-1][-1]) if kept else ""

    def calls(self, *names: str) -> list[int]:
        """Where these functions are called, or named after a tilde."""
        defined = {function.place for function in self.functions}
        return [index for index in self.find(*names) if self[index + 1] == "(" and index not in defined]

    def reached(self, span: Iterable[int]) -> list[int]:
        """These tokens, and then those of the program's functions that they lead to."""
        tokens, unseen = list(span), dict[str, list[int]]()
        for function in self.functions:
            unseen.setdefault(stem(function.name), []).extend(range(function.place + 1, function.span.stop))
        for index in tokens:
            tokens += unseen.pop(stem(self[index]), ())
        return tokens

    def names_in(self, span: range) -> set[str]:
        """The variables whose values an expression takes, without those that only index them."""
        names, index = set(), span.start
        while index < span.stop:
            if self[index].isidentifier() and self[index + 1] != "(":
                names.add(self[index])
            indexes = self[index] == "[" and (self[index - 1].isidentifier() or self[index - 1] in ("]", ")"))
            index = self.after(index) if indexes and index > span.start else index + 1
        return names

    def statement(self, start: int) -> Statement:
        """The one that begins at this token."""
        word, inside = self[start], []
        if word in _CONTROL:
            inside.append(self.statement(self.after(start + 1)))
            if word == "if" and self[inside[0].span.stop] == "else":
                inside.append(self.statement(inside[0].span.stop + 1))
            return Statement(word, range(start, inside[-1].span.stop), tuple(inside))
        # A statement may also begin with an array, which has values and no semicolon.
        if word == "{" and (
            _IN_BLOCKS & (held := self.words_of(range(start, self.after(start)))) or held == {"{", "}"}
        ):
            while self[following := inside[-1].span.stop if inside else start + 1] != "}":
                inside.append(self.statement(following))
            return Statement(word, range(start, following + 1), tuple(inside))
        span = range(start, self.next(start, ";") + 1)
        if word in TYPES or word in ("return", "break", "continue"):
            return Statement("declaration" if word in TYPES else word, span)
        mark = self.next(start, ";", "~", "=", "+=", "-=", "*=", "/=", ".*=", "./=")
        return Statement(self[mark][-1], span, mark=mark)

    def declared(self, statement: Statement) -> list[Declaration]:
        if statement.kind != "declaration":
            return []
        declared, first = self._type(statement.span.start)
        places = (i for i in self.level(first, statement.span.stop) if i == first or self[i - 1] == ",")
        return [replace(declared, name=self[place], place=place) for place in places]

    def _type(self, index: int) -> tuple[Declaration, int]:
        """The type that starts at a token, and the token after it."""
        word, index = self[index], index + 1
        if word == "tuple":
            types = [self._type(part.start)[0] for part in self.items(index) if part]
            fields = tuple(replace(field, name=str(number)) for number, field in enumerate(types, 1))
            return Declaration("", word, (), fields=fields), self.after(index)
        constraint, sizes = "", tuple[str, ...]()
        if self[index] == "<":
            close = self.next(index, ">")
            constraint, index = self.text(range(index + 1, close)), close + 1
        if self[index] == "[":
            sizes, index = tuple(map(self.text, self.items(index))), self.after(index)
        if word == "array":
            element, index = self._type(index)
            return replace(element, sizes=sizes + element.sizes), index
        if word in _SQUARE_TYPES and len(sizes) == 1:
            sizes *= 2
        return Declaration("", word, sizes, constraint), index

    def _density(self, statement: Statement, i: int) -> Density | None:
        if self[i] == "~":
            name, variate, tilde = self[i + 1], range(statement.span.start, i), i
            arguments, following = self.items(i + 2), self.after(i + 2)
            truncation = self.items(following + 1) if self[following] == "T" else []
        elif self[i + 1] == "(" and stem(self[i]) != self[i] and statement.kind != "{":
            name, tilde, truncation = stem(self[i]), None, []
            variate, *arguments = self.items(i + 1)
        else:
            return None
        own = {function.name for function in self.functions} & {f"{name}_lpdf", f"{name}_lpmf"}
        discrete = f"{name}_lpmf" in own if own else DISCRETE.match(name) is not None
        arguments = [argument for argument in arguments if argument]
        return Density(name, discrete, statement.span, variate, arguments, tilde, truncation)


def stem(name: str) -> str:
    """A density's name as it follows a tilde. Any other name is its own stem."""
    return name.rpartition("_")[0] if name.endswith(("_lpdf", "_lpmf", "_lupdf", "_lupmf")) else name
