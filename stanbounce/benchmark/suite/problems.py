"""The posteriors of a benchmark: from a program and its data, from a folder, or from posteriordb."""

import difflib
import hashlib
import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from stanbounce.benchmark.agreement import Moment
from stanbounce.benchmark.samplers.settings import dotted
from stanbounce.errors import DataError, ModelError, OptionError
from stanbounce.results.diagnostics import mcse_mean
from stanbounce.stan.backends.stanc import check_syntax
from stanbounce.stan.data.binding import clean_data
from stanbounce.stan.data.reading import read_values
from stanbounce.stan.file_text import read_text
from stanbounce.stan.program.reader import Outline
from stanbounce.stan.sizes import Sizes
from stanbounce.stan.source import Source
from stanbounce.stan.upgrading import upgraded

_MAX_LIST_BYTES = 2**20


@dataclass(frozen=True)
class Problem:
    """A posterior, whole, so that it can be sent to a machine that has none of the user's files."""

    name: str
    code: str = field(repr=False)
    data_json: str = field(repr=False)
    reference: tuple[Moment, ...] = ()
    cmdstan_exe: Path | None = None
    fault: str = ""  # Why it cannot load. That fails its own runs, and no others.

    def digest(self) -> str:
        """Equal for equal programs, data and references, whatever they are called."""
        moments = [(moment.name, *(f"{x:.9g}" for x in astuple(moment)[1:])) for moment in self.reference]
        return hashlib.sha256(
            json.dumps([self.code, self.data_json, moments, self.fault]).encode()
        ).hexdigest()


def from_files(program: Path, data: Any, name: str = "") -> Problem:
    """Read a program with its includes, and its data. None of it runs here, as that might crash or hang."""
    source, values = upgraded(Source.from_file(program)), read_values(data, "data", DataError)
    name = name or program.stem
    try:
        check_syntax(source)
        return Problem(name, source.code, clean_data(values, Sizes(Outline(source.code))))
    except (ModelError, DataError) as error:
        return Problem(name, source.code, "{}", fault=str(error))


def from_program(program: Path) -> Problem:
    """`NAME.stan`, with the data file that lies beside it, if there is one."""
    candidates = (program.with_suffix(suffix) for suffix in (".json", ".data.json", ".data.R"))
    return from_files(program, next((path for path in candidates if path.is_file()), None))


def from_folder(folder: Path, names: Sequence[str]) -> list[Problem]:
    """The named programs of a folder, or all of them."""
    programs = {p.stem: p for p in sorted(folder.glob("*.stan")) if not p.name.startswith(".")}
    if not programs:
        raise OptionError(f"{folder} holds no .stan file, and is not a copy of posteriordb.")
    check_names(names, list(programs), folder)
    return [from_program(programs[name]) for name in names or programs]


def find_posteriordb(folder: Path) -> Path | None:
    """The database inside a copy of posteriordb, if that is what the folder is."""
    roots = (folder, folder / "posterior_database")
    return next(
        (root for root in roots if (root / "posteriors").is_dir() and (root / "models").is_dir()), None
    )


def from_posteriordb(folder: Path, names: Sequence[str]) -> list[Problem]:
    """The named posteriors, with their reference moments where they have any."""
    root = find_posteriordb(folder)
    if root is None:
        raise OptionError(f"{folder} is not a copy of posteriordb: it has no posterior_database/posteriors.")
    if not names:
        raise OptionError("Say which posteriors of posteriordb to run, with --model NAME or --names FILE.")
    check_names(names, [path.stem for path in (root / "posteriors").glob("*.json")], folder)
    return [_posterior(root, name) for name in names]


def check_names(names: Sequence[str], known: Sequence[str], source: Path) -> None:
    """Refuse a name that the source does not have, before anything runs."""
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise OptionError(f"{source} has no model called {name!r}.{hint}")


def read_unicode(path: Path) -> str:
    """The text of a suite or a list. Names matter here, so a legacy code page is refused and not guessed."""
    text = read_text(path, _MAX_LIST_BYTES, OptionError)
    raw = path.read_bytes() if path.is_file() else b""
    try:
        if b"\0" not in raw:  # Otherwise UTF-16 or UTF-32, which have been recognised.
            raw.decode("utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise OptionError(f"{path}, line {line}, is not UTF-8 text. Save the file as UTF-8.") from None
    return text


def read_names(path: Path) -> list[str]:
    """A list of names, one a line. Blank lines and `#` comments are skipped."""
    lines = (line.partition("#")[0] for line in read_unicode(path).split("\n"))
    # A spreadsheet quotes cells, and pads rows with separators.
    names = [name for line in lines if (name := re.sub(r"""^[\s"']+|[\s"',;]+$""", "", line))]
    if not names:
        raise OptionError(f"{path} lists no names. It should have one on each line.")
    return list(dict.fromkeys(names))


def _posterior(root: Path, name: str) -> Problem:
    with _reading(root / "posteriors" / f"{name}.json") as entry:
        program = root / "models" / "stan" / f"{entry['model_name']}.stan"
        data_file = root / "data" / "data" / f"{entry['data_name']}.json"
        reference = entry.get("reference_posterior_name")
    with _reading(data_file) as data:
        problem = from_files(program, data, name)
    moments = _reference(root / "reference_posteriors", reference) if reference else []
    return replace(problem, reference=tuple(moments))


def _reference(folder: Path, name: str) -> list[Moment]:
    """Draws are preferred. A mean square says little about a variance that is small beside the mean."""
    draws = folder / "draws" / "draws" / f"{name}.json"
    if _stored_at(draws).is_file():
        with _reading(draws) as chains:
            return _moments_of_draws(chains)
    moments = []
    for power, statistic in ((1, "mean_value"), (2, "mean_squared_value")):
        path = folder / "summary_statistics" / statistic / statistic / f"{name}.json"
        if _stored_at(path).is_file():
            count = _reference_size(path.parent.parent / "info" / f"{name}.info.json")
            with _reading(path) as found:
                # R writes a list of one as its element.
                columns = (np.atleast_1d(found[key]).tolist() for key in ("names", statistic, "mcse_mean"))
                moments += [
                    Moment(dotted(column), power, 0.0, float(value), float(error), error * count**0.5)
                    for column, value, error in zip(*columns, strict=True)
                ]
    return moments


def _reference_size(info: Path) -> int:
    """The number of reference draws, which posteriordb thins until they are nearly independent."""
    if not _stored_at(info).is_file():
        return 0
    with _reading(info) as found:
        return int((found.get("diagnostics") or {}).get("ndraws", 0))


def _moments_of_draws(chains: list[dict[str, list[float]]]) -> list[Moment]:
    names = list(chains[0])
    values = np.array([[chain[name] for name in names] for chain in chains], dtype=float).swapaxes(1, 2)
    moments = []
    for power, centres in ((1, np.zeros(len(names))), (2, values.mean(axis=(0, 1)))):
        terms = (values - centres) ** power
        figures = (centres, terms.mean(axis=(0, 1)), np.nan_to_num(mcse_mean(terms)), terms.std(axis=(0, 1)))
        moments += [
            Moment(dotted(name), power, *map(float, row)) for name, *row in zip(names, *figures, strict=True)
        ]
    return moments


def _stored_at(path: Path) -> Path:
    """posteriordb zips its larger files."""
    return path if path.is_file() else path.with_name(path.name + ".zip")


@contextmanager
def _reading(path: Path) -> Iterator[Any]:
    """The JSON of a posteriordb file. Whatever is amiss in it, while it is in use, is blamed on the file."""
    stored = _stored_at(path)
    try:
        if stored == path:
            yield json.loads(path.read_bytes())
        else:
            with zipfile.ZipFile(stored) as archive:
                members = [m for m in archive.namelist() if m.endswith(".json") and "__MACOSX" not in m]
                yield json.loads(archive.read(members[0]))
    except (OSError, ValueError, LookupError, TypeError, AttributeError, zipfile.BadZipFile) as error:
        raise DataError(f"Cannot read {stored} as part of posteriordb: {error!r}.") from error
