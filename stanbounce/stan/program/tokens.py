"""Stan's tokens, and which brackets belong together. The text need not be valid, or in today's syntax."""

import re
from collections.abc import Iterator

# `#` once began a comment. A mistyped `#include` is not taken for one, which would drop part of the model.
LEXER = re.compile(
    r"""(?P<comment> //[^\n]* | /\*.*?(?:\*/|\Z) | \#(?!include\b | \ *include\ +\S+\.stan\S*\ *$)[^\n]* )
    | \#include\s+(?: "(?P<quoted>[^"\n]*)" | <(?P<angled>[^>\n]*)> | (?P<bare>\S+) )
    | "[^"\n]*" | (?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][-+]?\d+)?i? | \w+
    | \.?[*/]= | [-+<>=!]= | \.[*/^] | && | \|\| | %/% | \S""",
    re.VERBOSE | re.DOTALL | re.MULTILINE,
)
_OPENERS, _CLOSERS = ("(", "[", "{"), (")", "]", "}")


class Tokens:
    """`tokens[i]` is a token's text. Past either end it is empty, and an open bracket runs to the end."""

    def __init__(self, code: str) -> None:
        found = [token for token in LEXER.finditer(code) if token.lastgroup != "comment"]
        self.code, self.words = code, [token[0] for token in found]
        self.starts, ends = [token.start() for token in found], [token.end() for token in found]
        self.gaps = [code[end:start] for end, start in zip([0, *ends], [*self.starts, None], strict=True)]
        self.depth = 0  # Of the deepest brackets.
        self._after: dict[int, int] = {}
        unclosed = []
        for index, word in enumerate(self.words):
            if word in _OPENERS:
                unclosed.append(index)
                self._after[index], self.depth = len(found), max(self.depth, len(unclosed))
            elif word in _CLOSERS and unclosed:
                self._after[unclosed.pop()] = index + 1

    def __getitem__(self, index: int) -> str:
        return self.words[index] if 0 <= index < len(self.words) else ""

    def find(self, *words: str) -> list[int]:
        wanted = set(words)
        return [index for index, word in enumerate(self.words) if word in wanted]

    def after(self, index: int) -> int:
        """The next token, past the whole group if this one opens a bracket."""
        return self._after.get(index, index + 1)

    def level(self, start: int, stop: int | None = None) -> Iterator[int]:
        """The tokens from `start`, each bracketed group standing as its opening bracket."""
        words, stop = self.words, len(self.words) if stop is None else min(stop, len(self.words))
        while start < stop and words[start] not in _CLOSERS:
            yield start
            start = self._after.get(start, start + 1)

    def next(self, start: int, *words: str) -> int:
        """The first of these words on this level, or -1."""
        return next((index for index in self.level(start) if self.words[index] in words), -1)

    def items(self, opener: int) -> list[range]:
        """The parts of a bracketed group, between commas and the bar of a density."""
        marks = [index for index in self.level(opener + 1) if self[index] in (",", "|")]
        stops = [*marks, self.after(opener) - 1]
        return [range(start + 1, stop) for start, stop in zip([opener, *marks], stops, strict=True)]

    def words_of(self, span: range) -> set[str]:
        return set(self.words[span.start : span.stop])

    def text(self, span: range) -> str:
        """On one line, and without comments."""
        return "".join(" " * bool(self.gaps[index]) + self[index] for index in span).strip()

    def line(self, index: int) -> int:
        return self.code.count("\n", 0, self.starts[index]) + 1

    def up_to(self, index: int) -> str:
        """The code through this token."""
        return self.code[: self.starts[index] + len(self[index])]
