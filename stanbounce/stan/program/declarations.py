"""What a program declares, read from text that Stan's compiler has already accepted."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from stanbounce.stan.variables import Block, Kind

BLOCKS = (
    "functions",
    "data",
    "transformed data",
    "parameters",
    "transformed parameters",
    "model",
    "generated quantities",
)
OUTPUT_BLOCKS: tuple[Block, ...] = ("parameters", "transformed parameters", "generated quantities")

_TOKEN = re.compile(r'(?P<comment>//[^\n]*|/\*.*?(?:\*/|\Z))|"[^"\n]*"|\w+|\S', re.DOTALL)
OPENERS, CLOSERS = ("(", "[", "{"), (")", "]", "}")
_SQUARE_TYPES = {"cholesky_factor_corr", "cholesky_factor_cov", "corr_matrix", "cov_matrix"}
TYPES = _SQUARE_TYPES | {
    *("array", "tuple", "int", "real", "vector", "row_vector", "matrix"),
    *("complex", "complex_vector", "complex_row_vector", "complex_matrix"),
    *("ordered", "positive_ordered", "simplex", "unit_vector", "sum_to_zero_vector", "sum_to_zero_matrix"),
    *("column_stochastic_matrix", "row_stochastic_matrix"),
}


class Token(NamedTuple):
    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)


class Call(NamedTuple):
    """A use of a function. Positions are in the code: of its name, and of its two parentheses."""

    arguments: list[str]
    lines: range
    start: int
    open: int
    close: int


@dataclass(frozen=True)
class Declaration:
    """A variable at the top level of a block. Sizes and constraints are Stan expressions."""

    name: str
    type: str  # Of an array's elements, such as "real" or "simplex".
    sizes: tuple[str, ...]  # The array's, and then those of its vectors or matrices.
    constraint: str = ""  # What stands between < and >.
    fields: tuple["Declaration", ...] = ()  # The elements of a tuple, named "1", "2", ...
    end: int = 0  # Where the name ends in the code.

    @property
    def kind(self) -> Kind:
        if self.type.startswith("complex"):
            return "complex"
        return "int" if self.type == "int" else "tuple" if self.type == "tuple" else "real"

    def constraint_words(self) -> set[str]:
        return set(re.findall(r"\w+", self.constraint)).union(*(f.constraint_words() for f in self.fields))


def tokenize(code: str) -> list[Token]:
    """Words, strings and single marks, without comments."""
    return [Token(found[0], found.start()) for found in _TOKEN.finditer(code) if found.lastgroup is None]


def nesting(tokens: list[Token]) -> int:
    """How deep brackets of any kind go."""
    depth = deepest = 0
    for token in tokens:
        depth += (token.text in OPENERS) - (token.text in CLOSERS)
        deepest = max(deepest, depth)
    return deepest


class Outline:
    """The blocks of a program and their declarations."""

    def __init__(self, code: str) -> None:
        self.code = code
        self.tokens = tokenize(code)
        self._partner = self._match_brackets()
        self._blocks: dict[str, range] = {}  # The tokens between the braces.
        title: list[str] = []
        for index in self._level(range(len(self.tokens))):
            if self.tokens[index].text == "{":
                self._blocks[" ".join(title)] = self._inside(index)
                title = []
            else:
                title.append(self.tokens[index].text)
        self.declarations = {block: tuple(self._declarations(block)) for block in BLOCKS[1:]}

    def words(self, block: str) -> set[str]:
        """Every token in a block."""
        return {self.tokens[index].text for index in self._blocks.get(block, ())}

    def through(self, last: str) -> str:
        """The program without the blocks after `last`. Lines keep their numbers."""
        kept = [self._blocks[block] for block in BLOCKS[: BLOCKS.index(last) + 1] if block in self._blocks]
        return self.code[: self.tokens[kept[-1].stop].end] if kept else ""

    def calls(self, function: str) -> Iterator[Call]:
        line, counted = 1, 0
        for index, token in enumerate(self.tokens[:-1]):
            if token.text == function and self.tokens[index + 1].text == "(":
                line += self.code.count("\n", counted, token.start)
                counted, close = token.start, self.tokens[self._partner[index + 1]].start
                lines = range(line, line + self.code.count("\n", token.start, close) + 1)
                arguments = [self._text(part) for part in self._items(index + 1)]
                yield Call(arguments, lines, token.start, self.tokens[index + 1].start, close)

    def _match_brackets(self) -> dict[int, int]:
        partner, unclosed = {}, []
        for index, token in enumerate(self.tokens):
            if token.text in OPENERS:
                unclosed.append(index)
            elif token.text in CLOSERS:
                partner[unclosed.pop()] = index
        return partner

    def _inside(self, opener: int) -> range:
        return range(opener + 1, self._partner[opener])

    def _level(self, span: range) -> Iterator[int]:
        """The tokens of a span, each bracketed group standing as its opening bracket."""
        index = span.start
        while index < span.stop:
            yield index
            index = self._partner.get(index, index) + 1

    def _items(self, opener: int) -> list[range]:
        """The comma-separated parts of a bracketed group."""
        span = self._inside(opener)
        commas = [index for index in self._level(span) if self.tokens[index].text == ","]
        parts = map(range, [span.start, *(comma + 1 for comma in commas)], [*commas, span.stop])
        return [part for part in parts if part]

    def _text(self, span: range) -> str:
        code = self.code[self.tokens[span.start].start : self.tokens[span.stop - 1].end]
        return _TOKEN.sub(lambda found: " " if found.lastgroup else found[0], code)

    def _declarations(self, block: str) -> Iterator[Declaration]:
        span = self._blocks.get(block, range(0))
        for start in self._level(span):
            if self.tokens[start].text not in TYPES or self.tokens[start - 1].text not in ("{", "}", ";"):
                continue
            declared, first_name = self._type(start)
            for index in self._level(range(first_name, span.stop)):
                token = self.tokens[index]
                if token.text == ";":
                    break
                if index == first_name or self.tokens[index - 1].text == ",":
                    yield replace(declared, name=token.text, end=token.end)

    def _type(self, index: int) -> tuple[Declaration, int]:
        """The type that starts at a token, and the index of the token after it."""
        word = self.tokens[index].text
        index += 1
        if word == "tuple":
            types = [self._type(part.start)[0] for part in self._items(index)]
            fields = tuple(replace(field, name=str(number)) for number, field in enumerate(types, 1))
            return Declaration("", word, (), fields=fields), self._partner[index] + 1
        constraint, sizes = "", ()  # type: str, tuple[str, ...]
        if self.tokens[index].text == "<":
            close = next(i for i in self._level(range(index, len(self.tokens))) if self.tokens[i].text == ">")
            constraint, index = self._text(range(index + 1, close)), close + 1
        if self.tokens[index].text == "[":
            sizes, index = tuple(map(self._text, self._items(index))), self._partner[index] + 1
        if word == "array":
            element, index = self._type(index)
            return replace(element, sizes=sizes + element.sizes), index
        if word in _SQUARE_TYPES and len(sizes) == 1:
            sizes *= 2
        return Declaration("", word, sizes, constraint), index
