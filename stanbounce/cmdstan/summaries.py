"""`bin/stansummary` and `bin/diagnose`, with stanbounce's own diagnostics."""

import argparse
import re
from pathlib import Path

import numpy as np

from stanbounce.cmdstan.call import WARNING, comments, in_clients_words, say
from stanbounce.errors import OptionError
from stanbounce.results import diagnostics, foreign
from stanbounce.results.draws import Floats
from stanbounce.results.shapes import label
from stanbounce.results.storage.csv_reader import read_stan_csv, stacked
from stanbounce.stan.output_layout import root

_NORMAL_MAD = 1.4826


def stansummary(_script: Path, words: list[str]) -> int:
    parser = argparse.ArgumentParser("stansummary")
    parser.add_argument("files", nargs="+")
    parser.add_argument("-s", "--sig_figs", type=int, default=2, choices=range(1, 19), metavar="1..18")
    parser.add_argument("-c", "--csv_filename", type=Path)
    parser.add_argument("-p", "--percentiles", type=percentiles, default="5,50,95")
    parser.add_argument("-i", "--include_param", action="append", default=[])
    given = parser.parse_intermixed_args(words)
    files = list(map(read_stan_csv, given.files))
    table, names = stacked(files), files[0].names
    if unknown := set(given.include_param) - {*map(root, names), *map(label, names)}:
        raise OptionError(f"--include_param names {', '.join(sorted(unknown))}, which the files do not hold.")
    wanted = set(given.include_param or map(root, names))
    order = [i for i in _row_major(names) if wanted & {root(names[i]), label(names[i])}]
    seconds = sum(
        float(t) for file in files for t in re.findall(r"([\d.]+) seconds \(Sampling", file.comments)
    )
    titles = ["Mean", "MCSE", "StdDev", "MAD", *(f"{p:g}%" for p in given.percentiles)]
    titles += ["ESS_bulk", "ESS_tail", "ESS_bulk/s", "R_hat"]
    figures = _figures(table[:, :, order].swapaxes(0, 1), given.percentiles, seconds)
    labels = [label(names[i]) for i in order]
    heading = [
        f"Inference for Stan model: {files[0].setting('model')}",
        f"{len(files)} chains, each with {len(table)} draws, summarised by stanbounce.",
    ]
    width, digits = max(map(len, labels)), given.sig_figs
    say(*heading, "", " " * width + "".join(f" {title:>{max(10, digits + 6)}}" for title in titles))
    for name, row in zip(labels, figures, strict=True):
        cells = [f"{x:.{digits}g}" for x in row[:-4]] + [f"{x:.0f}" for x in row[-4:-1]] + [f"{row[-1]:.3f}"]
        say(name.ljust(width) + "".join(f" {cell:>{max(10, digits + 6)}}" for cell in cells))
    if given.csv_filename:
        digits = digits if any(word.startswith(("-s", "--s")) for word in words) else 6
        rows = (
            f'"{a}",' + ",".join(f"{x:.{digits}g}" for x in b) for a, b in zip(labels, figures, strict=True)
        )
        given.csv_filename.write_text(
            "\n".join([",".join(["name", *titles]), *rows, comments(heading)]), "utf-8"
        )
    return 0


def percentiles(text: str) -> list[float]:
    found = [float(word) for word in text.split(",")]
    if not all(0 <= share <= 100 for share in found):
        raise ValueError
    return found


def _row_major(names: list[str]) -> list[int]:
    """CmdStan lists each variable's elements with the last index fastest."""
    firsts = {root(name): i for i, name in reversed(list(enumerate(names)))}
    indices = [[int(n) for n in re.findall(r"(?<=[.:])\d+", name)] for name in names]
    return sorted(range(len(names)), key=lambda i: (firsts[root(names[i])], indices[i]))


@np.errstate(all="ignore")
def _figures(values: Floats, shares: list[float], seconds: float) -> Floats:
    pooled, mixing = values.reshape(-1, values.shape[2]), diagnostics.mixing(values)
    spread = np.sqrt(((pooled - pooled.mean(axis=0)) ** 2).sum(axis=0) / (len(pooled) - 1))
    deviation = _NORMAL_MAD * np.median(np.abs(pooled - np.median(pooled, axis=0)), axis=0)
    moments = pooled.mean(axis=0), diagnostics.mcse_mean(values), spread, deviation
    sizes = mixing.ess_bulk, mixing.ess_tail, mixing.ess_bulk / seconds
    return np.column_stack([*moments, *np.percentile(pooled, shares, axis=0), *sizes, mixing.rhat])


def diagnose(_script: Path, words: list[str]) -> int:
    """The warnings that the files carry, and those about their draws as one run."""
    if not words:
        raise OptionError("diagnose takes the Stan CSV file of each chain.")
    files = list(map(read_stan_csv, words))
    found = list(map(in_clients_words, foreign.from_csv(files).warnings))
    carried = re.findall(rf"^# {WARNING}(.*)", "\n".join(file.comments for file in files), re.MULTILINE)
    # Those of one chain come in other numbers, and the same advice, as those of all.
    found += {
        s.rpartition(". ")[2]: s for s in carried if not any(s.rpartition(". ")[2] in f for f in found)
    }.values()
    say(
        *(f"{sentence}\n" for sentence in found),
        f"Processing complete{', no problems detected' * (not found)}.",
    )
    return 0
