"""R's dump format, as R's `dump` and `dput` and RStan's `stan_rdump` write it. Nothing is evaluated."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from stanbounce.stan.data.numbers import MAX_NESTING, Unusable

MAX_GENERATED = 10**8  # The numbers that all of a file's `a:b` and `integer(n)` may stand for.

_SPACE = re.compile(r"(?:\s+|#[^\n]*)*+")
_NAME = re.compile(r"""([^\W\d][\w.]*|\.(?!\d)[\w.]*)|"((?:[^"\\]|\\.)*+)"|'((?:[^'\\]|\\.)*+)'|`([^`]*)`""")
_DECIMAL = r"(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+"
_NUMBER = re.compile(
    rf"([-+]?)\s*+(?:(0x[\da-f]+\.?[\da-f]*(?:p[-+]?\d+)?)|({_DECIMAL}|inf(?:inity)?\b|nan\b))([Li]?)",
    re.IGNORECASE | re.ASCII,
)
_PLAIN_LIST = re.compile(rf"(?:\s*+[-+]?{_DECIMAL}L?\s*+,)*+\s*+[-+]?{_DECIMAL}L?\s*+(?=\))", re.ASCII)
_CONSTANTS = dict.fromkeys(["NA", "NA_integer_", "NA_real_"]) | {
    "TRUE": 1.0,
    "T": 1.0,
    "FALSE": 0.0,
    "F": 0.0,
}
_ZEROS = ("integer", "double", "numeric", "logical", "complex")

_Arguments = list[tuple[str | None, Any]]


class RDumpError(Exception):
    """Where and why the text is not a dump."""


def parse_rdump(text: str) -> list[tuple[str, Any]]:
    """Each assignment in order. A value that is not numbers, such as a factor, becomes `Unusable`."""
    return _Parser(text).assignments()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0
        self.generated = 0
        self.variable = ""

    def assignments(self) -> list[tuple[str, Any]]:
        pairs = []
        while self._skip() < len(self.text):
            if self._take(";"):
                continue
            self.variable = ""
            name = self._name()
            if name is None or not (self._take("<-") or self._take("=")):
                raise self._error("expected an assignment such as N <- 3")
            self.variable = name
            pairs.append((name, self._value(0)))
        return pairs

    def _error(self, reason: str) -> RDumpError:
        line = self.text.count("\n", 0, self._skip()) + 1
        inside = f", in {self.variable!r}" if self.variable else ""
        rest = self.text[self.position : self.position + 20]
        return RDumpError(f"line {line}{inside}, at {repr(rest) if rest else 'the end'}: {reason}")

    def _skip(self) -> int:
        self._match(_SPACE)
        return self.position

    def _match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        found = pattern.match(self.text, self.position)
        if found:
            self.position = found.end()
        return found

    def _take(self, mark: str) -> bool:
        before = self.position
        found = self.text.startswith(mark, self._skip())
        self.position = self.position + len(mark) if found else before
        return found

    def _name(self) -> str | None:
        found = self._match(_NAME)
        return found[found.lastindex or 0] if found else None

    def _value(self, depth: int) -> Any:
        if depth > MAX_NESTING:
            raise self._error(f"nested deeper than the limit of {MAX_NESTING}")
        start = self._skip()
        number = self._number()
        if number is not None:
            return self._range(number) if self._take(":") else number
        name = self._name()
        if name is None:
            raise self._error("expected a number, c(...) or structure(...)")
        if self.text[start] in "\"'":
            return name
        if not self._take("("):
            return _CONSTANTS.get(name, Unusable(f"{name} is not a number"))
        if name == "c" and (plain := self._match(_PLAIN_LIST)):  # Nearly all of a large file.
            numbers = np.array(plain[0].replace("L", "").split(","), dtype=float)
            if np.isfinite(numbers).all() and self._take(")"):
                return numbers
            self.position = plain.start()
        return self._call(name, self._arguments(depth))

    def _number(self) -> float | complex | None:
        found = self._match(_NUMBER)
        if found is None:
            return None
        sign, hexadecimal, decimal, suffix = found.groups()
        try:
            number = float.fromhex(sign + hexadecimal) if hexadecimal else float(sign + decimal)
            if math.isinf(number) and not decimal.isalpha():
                raise OverflowError
        except OverflowError:
            raise self._error("the number is too large") from None
        if suffix == "i":
            return complex(0, number)
        after = _NUMBER.match(self.text, self.position)
        if after and after[1] and after[3] and after[4] == "i":
            self.position = after.end()
            return complex(number, float(after[1] + after[3]))
        return number

    def _range(self, first: float | complex) -> Any:
        self._skip()
        last = self._number()
        if not (_is_whole(first) and last is not None and _is_whole(last)):
            raise self._error("a range needs an integer at each end")
        step = 1 if last.real >= first.real else -1
        return first.real + step * np.arange(self._allow(abs(last - first) + 1))

    def _allow(self, count: float) -> int:
        if self.generated + count > MAX_GENERATED:
            raise self._error(f"ranges stand for more than the limit of {MAX_GENERATED} numbers")
        self.generated += int(count)
        return int(count)

    def _arguments(self, depth: int) -> _Arguments:
        arguments: _Arguments = []
        while not self._take(")"):
            if arguments and not self._take(","):
                raise self._error("expected a comma or a closing parenthesis")
            start = self._skip()
            name = self._name()
            if name is None or not self._take("="):
                name, self.position = None, start
            arguments.append((name, self._value(depth + 1)))
        return arguments

    def _call(self, function: str, arguments: _Arguments) -> Any:
        values = [value for _, value in arguments]
        if function == "list":
            return values
        if function == "c" or (function in ("as.double", "as.numeric") and len(values) == 1):
            return _concatenate(values)
        if function == "structure" and values:
            return _structure(values[0], dict(arguments[1:]))
        if function in _ZEROS and len(values) <= 1:
            count = values[0] if values else 0.0
            if _is_whole(count) and count >= 0:
                return np.zeros(self._allow(count))
        return Unusable(f"{function}(...) is R code, which is not run. Write the values out with dump")


def _is_whole(value: Any) -> bool:
    return isinstance(value, float) and value.is_integer()


def _concatenate(values: list[Any]) -> Any:
    for value in values:
        if isinstance(value, Unusable):
            return value
        if isinstance(value, list):
            return Unusable("it has a list inside c(...)")
    parts = [np.array(value, object if isinstance(value, str) else None).ravel("F") for value in values]
    return np.concatenate(parts) if parts else np.zeros(0)


def _structure(value: Any, attributes: dict[str | None, Any]) -> Any:
    if "levels" in attributes or ".Label" in attributes:
        return Unusable("it is a factor, whose codes may not be its labels. In R, convert it to numbers")
    if isinstance(value, list) and "row.names" in attributes:  # A data frame is a list of columns.
        columns = [_concatenate([column]) for column in value]
        if len({np.shape(column) for column in columns}) != 1 or isinstance(columns[0], Unusable):
            return Unusable("it is a data frame whose columns are not all numbers")
        return np.stack(columns, axis=1)
    if ".Dim" not in attributes and "dim" not in attributes:
        return value
    flat, sizes = _concatenate([value]), _concatenate([attributes.get(".Dim", attributes.get("dim"))])
    if isinstance(flat, Unusable):
        return flat
    if isinstance(sizes, Unusable) or len(sizes) > MAX_NESTING or not all(map(_is_whole, sizes)):
        return Unusable("its dimensions are not a short list of integers")
    shape = tuple(int(size) for size in sizes)
    if math.prod(shape) == flat.size:
        with suppress(ValueError):
            return flat.reshape(shape, order="F")
    return Unusable(f"it has {flat.size} values, which do not fill its dimensions {shape}")
