"""Telling a rejection from an error that must stop the run.

Stan rejects a point on `std::domain_error` and stops on any other exception, but BridgeStan passes on only
the message. So a message is matched first against the program's own `reject` and `fatal_error` statements,
whose text may say anything, and then against the wording of Stan's index and size checks.
"""

import re
from typing import NamedTuple

from stanbounce.stan.source import Source
from stanbounce.stan.syntax import Outline

_WRAPPING = re.compile(r"^(?:\w+\(\) failed with (?:unknown )?exception:? ?)?(?:Exception: )*")
_LOCATION = re.compile(r" \(in '[^\n]*?', line (\d+), column \d+")
_PRINTED_VALUE = r"[-+\d.,()\[\]\seinfa]*"
_FATAL_WORDING = re.compile(
    r"""out\ of\ (?:range|bounds) | must\ match\ in\ size | same\ (?:size|length|dimensions?)
    | has\ (?:size|dimension)\ = | (?:non-zero|positive)\ size | inconsistent | mismatch
    | negative\ (?:dimension|size) | Expecting\ a\ square\ matrix | bad_alloc | bad_array_new_length
    | \[origin: | unsupported | not\ supported | ^stanli\b""",
    re.VERBOSE,
)


class _Statement(NamedTuple):
    text: re.Pattern[str]
    lines: range


class Classifier:
    """Reads the error messages of one program."""

    def __init__(self, outline: Outline | None, source: Source | None) -> None:
        """`source` is given if the line numbers in messages are those of its code."""
        self._source = source
        self._rejects = _statements(outline, "reject")
        self._fatal_errors = _statements(outline, "fatal_error")

    def is_fatal(self, message: str) -> bool:
        text = _WRAPPING.sub("", message)
        location = _LOCATION.search(text)  # The first is the innermost.
        text = text[: location.start() if location else None].strip()
        line = int(location[1]) if location and self._source else None
        for statements, fatal in ((self._fatal_errors, True), (self._rejects, False)):
            if any(s.text.fullmatch(text) and (line is None or line in s.lines) for s in statements):
                return fatal
        return _FATAL_WORDING.search(text) is not None

    def tidy(self, message: str) -> str:
        """The message without BridgeStan's wrapping, pointing at the user's files."""
        text = _WRAPPING.sub("", message)
        return self._source.relocate(text) if self._source else text


def _statements(outline: Outline | None, function: str) -> list[_Statement]:
    calls = outline.calls(function) if outline else ()
    return [_Statement(_pattern(arguments), lines) for arguments, lines in calls]


def _pattern(arguments: list[str]) -> re.Pattern[str]:
    """Matches what a statement prints. Spaces and escapes are loose, since backends differ on them."""
    parts: list[str] = []
    for argument in arguments:
        if argument.startswith('"'):
            pieces = re.findall(r"(\s+)|(\\.?|[^ -~]+)|(.)", argument[1:-1])
            parts += [r"\s*" if space else ".*" if odd else re.escape(plain) for space, odd, plain in pieces]
        else:
            # Neighbouring values and separators merge, so that matching never has many splits to try.
            while parts and (parts[-1] in (_PRINTED_VALUE, r"\s*", ",")):
                parts.pop()
            parts.append(_PRINTED_VALUE)
    return re.compile("".join(parts), re.DOTALL)
