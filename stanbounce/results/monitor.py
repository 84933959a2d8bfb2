"""R-hat and ESS of parameters whose draws are not stored, from a few sums of fixed size.

The first draws set a grid of quantiles, and a later draw's cell in it stands for its rank. The cells are
summed over batches, which double in length as the run grows. The sums are whole numbers, so they do not
depend on how a run was cut into rounds.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanbounce.results import diagnostics
from stanbounce.results.diagnostics import Mixing
from stanbounce.results.draws import Floats

GRID_DRAWS = 256  # Of all chains together.
MOST_BATCHES = 64  # In each chain. There are at least half as many.
LONG_BATCH = 4  # Effective draws. The means of batches with more count as independent.
# Normal scores a third of a unit apart, so that the third is the 5% quantile.
_LOWER = [0.0106, 0.0242, 0.05, 0.0941, 0.1618, 0.2553, 0.3711]
_QUANTILES = np.array([*_LOWER, 0.5, *(1 - p for p in reversed(_LOWER))])
_CELLS = np.arange(len(_QUANTILES) + 1)
_FOLDED = [15, 13, 11, 10, 8, 6, 4, 0]  # Normal scores of the distance from the median, to the same scale.
# What each cell adds to the bulk, folded, lower-tail and upper-tail series.
_SERIES = np.array([_CELLS, _FOLDED + _FOLDED[::-1], _CELLS < 3, _CELLS > 12], np.uint8)


@dataclass(frozen=True)
class Monitor:
    """Checkpoints store these fields by name."""

    count: int  # Draws in each chain.
    recent: Floats  # (draw, chain, column): every draw until there is a grid, and then the last.
    grid: Floats  # (quantile, column)
    sums: NDArray[Any]  # (series, batch, chain, column). The last batch may be unfinished.
    squares: NDArray[np.int64]  # (series, column), over all draws.

    @classmethod
    def empty(cls, chains: int, columns: int) -> "Monitor":
        sums = np.zeros((len(_SERIES), 0, chains, columns), np.uint8)
        squares = np.zeros((len(_SERIES), columns), np.int64)
        return cls(0, np.empty((0, chains, columns)), np.empty((0, columns)), sums, squares)

    def with_rows(self, rows: Floats) -> "Monitor":
        """After further draws (draw, chain, column)."""
        if len(self.grid):
            return self._summed(rows)
        rows, first = np.concatenate([self.recent, rows]), max(8, GRID_DRAWS // rows.shape[1])
        if len(rows) < first:
            return replace(self, count=len(rows), recent=rows)
        grid = np.quantile(rows[:first], _QUANTILES, axis=(0, 1), method="lower")
        return replace(self, count=0, grid=grid)._summed(rows)

    def _summed(self, rows: Floats) -> "Monitor":
        cells, count = np.zeros(rows.shape, np.uint8), self.count + len(rows)
        for quantile in self.grid:
            cells += rows > quantile
        series, length = _SERIES[:, cells], _batch_length(count)
        kind = np.min_scalar_type(length * int(_SERIES.max()))
        sums = np.zeros((len(series), -(-count // length), *rows.shape[1:]), kind)
        for batch in range(self.sums.shape[1]):
            sums[:, batch * _batch_length(self.count) // length] += self.sums[:, batch]
        for batch in range(self.count // length, sums.shape[1]):
            part = series[:, max(0, batch * length - self.count) : (batch + 1) * length - self.count]
            sums[:, batch] += part.sum(1, kind)
        squares = self.squares + np.square(series).sum((1, 2), np.int64)
        return Monitor(count, rows[-1:].copy(), self.grid, sums, squares)

    def mixing(self) -> Mixing:
        """Within a few percent of `diagnostics.mixing` of the draws themselves."""
        if not len(self.grid):
            return diagnostics.mixing(self.recent.swapaxes(0, 1))
        with np.errstate(all="ignore"):
            bulk, folded, *tails = map(self._figures, self.sums, self.squares)
        return Mixing(bulk[0], np.fmin(tails[0][0], tails[1][0]), folded[0], np.fmax(bulk[1], folded[1]))

    def _figures(self, sums: NDArray[Any], squares: NDArray[np.int64]) -> tuple[Floats, Floats]:
        """The ESS and the R-hat of one series."""
        length, total = _batch_length(self.count), self.count * sums.shape[1]
        variance = squares / total - (sums.sum((0, 1), np.int64) / total) ** 2
        means = sums[: self.count // length].swapaxes(0, 1) / length
        batches = means.shape[0] * means.shape[1]
        ess = batches * variance / means.var((0, 1), ddof=1)
        slow = ess < LONG_BATCH * batches
        ess[slow] = variance[slow] / diagnostics.mcse_mean(means[:, :, slow]) ** 2
        halves = diagnostics.split(means.transpose(2, 0, 1))
        halves = diagnostics.split(halves) if len(means) == 1 else halves
        centres, draws = halves.mean(2), halves.shape[2] * length
        within = np.maximum(variance - centres.var(1), variance / total) * draws / (draws - 1)
        return ess, np.sqrt((draws - 1) / draws + centres.var(1, ddof=1) / within)


def _batch_length(count: int) -> int:
    return 1 << max(0, (count - 1) // MOST_BATCHES).bit_length()
