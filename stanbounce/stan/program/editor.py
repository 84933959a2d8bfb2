"""Editing a program token by token, with its comments and line breaks left where they are."""

from collections.abc import Iterator

from stanbounce.stan.program.declarations import CLOSERS, OPENERS, tokenize


class Editor:
    """`editor[i]` is a token as it was written, and `editor.new[i]` is what will stand in its place.

    The text need not be valid: past either end there are empty tokens, and an open bracket runs to the end.
    """

    def __init__(self, code: str) -> None:
        self.tokens = tokenize(code)
        self.words = [token.text for token in self.tokens]
        self.new = list(self.words)
        starts, ends = [token.start for token in self.tokens], [token.end for token in self.tokens]
        self._gaps = [code[end:start] for end, start in zip([0, *ends], [*starts, len(code)], strict=True)]
        self._after: dict[int, int] = {}
        unclosed = []
        for index, word in enumerate(self.words):
            if word in OPENERS:
                unclosed.append(index)
                self._after[index] = len(self)
            elif word in CLOSERS and unclosed:
                self._after[unclosed.pop()] = index + 1

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, index: int) -> str:
        return self.words[index] if 0 <= index < len(self) else ""

    def code(self) -> str:
        return "".join(gap + word for gap, word in zip(self._gaps, [*self.new, ""], strict=True))

    def find(self, *words: str) -> list[int]:
        wanted = set(words)
        return [index for index, word in enumerate(self.words) if word in wanted]

    def after(self, index: int) -> int:
        """The next token, past the whole group if this one opens a bracket."""
        return self._after.get(index, index + 1)

    def level(self, start: int, stop: int) -> Iterator[int]:
        """The tokens of a span, each bracketed group standing as its opening bracket."""
        while start < stop:
            yield start
            start = self.after(start)

    def commas(self, opener: int) -> list[int]:
        return [index for index in self.level(opener + 1, self.after(opener)) if self[index] == ","]

    def has_bar(self, opener: int) -> bool:
        """Whether the arguments have a `|`, which is not half of an `||`."""
        return sum(self[index] == "|" for index in self.level(opener + 1, self.after(opener))) % 2 == 1

    def rest_of_statement(self, start: int) -> list[str]:
        """The tokens on this level, through the next semicolon or the bracket that closes the level."""
        words = []
        for index in self.level(start, len(self)):
            words.append(self[index])
            if self[index] in (";", *CLOSERS):
                break
        return words

    def definitions(self) -> set[int]:
        """The name of each function in the functions block, where it is declared or defined."""
        level = self.level(2, self.after(1)) if self[0] == "functions" else ()
        return {index for index in level if self[index + 1] == "(" and self[index] != "tuple"}

    def blocks(self) -> dict[str, int]:
        """The opening brace of each block, by its title."""
        openers = [index for index in self.level(0, len(self)) if self[index] == "{"]
        starts = [0, *map(self.after, openers)]
        return {
            " ".join(self.words[start:opener]): opener for start, opener in zip(starts, openers, strict=False)
        }

    def define(self, functions: str) -> None:
        """Put these, which must be on one line, ahead of the program's own functions."""
        if self[0] == "functions":
            self.new[1] += functions
        else:
            self.new[0] = f"functions {{{functions}}} {self.new[0]}"

    def text(self, start: int, stop: int) -> str:
        """A span with its edits, on one line and without comments."""
        spaced = (" " * bool(self._gaps[index]) + self.new[index] for index in range(start, stop))
        return "".join(spaced).strip()

    def cut(self, opener: int) -> str:
        """Remove a bracketed group, and return its text."""
        stop = self.after(opener)
        text = self.text(opener, stop)
        for index in range(opener, stop):
            self.new[index] = ""
            if self._gaps[index].isspace() and "\n" not in self._gaps[index]:
                self._gaps[index] = ""
        if stop < len(self) and self[stop].isidentifier() and not self._gaps[stop]:
            self._gaps[stop] = " "
        return text
