"""The result of a run."""

import os
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from html import escape
from typing import Any, get_args

from numpy.typing import NDArray

from stanbounce.errors import OptionError
from stanbounce.results.draws import Draws, Floats, MemoryDraws
from stanbounce.results.info import RunInfo, select
from stanbounce.results.shapes import declared
from stanbounce.results.storage.extras import WARMUP, stored_monitor, stored_warmup
from stanbounce.results.summary import Summary, describe_run, summarise, wrapped
from stanbounce.results.warnings import find_warnings
from stanbounce.stan.variables import Block, Variable

# What `resume` needs, by file name. It is a function because most fits are never saved.
Checkpoint = Callable[[], Mapping[str, bytes]]
_NOT_POSTERIOR = "These are the draws of warm-up, which do not follow the posterior. Use the run's own."


class Fit:
    """Draws from a posterior, and how they were made. `sample`, `resume` and `load` return one.

    `fit["beta"]` is a new array (chain, draw, *declared shape). Iterating gives the variables' names.
    """

    def __init__(self, info: RunInfo, draws: Draws, checkpoint: Checkpoint = dict, cores: int = 1) -> None:
        self._info, self._draws, self._checkpoint, self._cores = info, draws, checkpoint, cores

    def __getitem__(self, name: str) -> NDArray[Any]:
        (variable,) = select(self.variables, [name])
        return declared(variable, self._draws.read(self._info.columns[name]))

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def keys(self) -> list[str]:
        """The variables' names, in the order of their declarations."""
        return [variable.name for variable in self.variables]

    @property
    def name(self) -> str:
        """The program's name."""
        return self._info.name

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The name, block, kind and shape of each variable that was kept."""
        return self._info.variables

    @property
    def chains(self) -> int:
        return self._draws.chains

    @property
    def draws(self) -> int:
        """The number of draws in each chain."""
        return self._draws.count

    @property
    def seed(self) -> int:
        """The seed that repeats this run."""
        return self._info.seed

    @property
    def status(self) -> str:
        """`"finished"`, or why the run is shorter than was asked."""
        return self._info.status

    @property
    def evaluations(self) -> int:
        """Calls of the model's density or gradient: the search for a start, warm-up and sampling."""
        return self._info.evaluations

    @property
    def dynamics(self) -> dict[str, Any]:
        """What ran, and its tuning."""
        return dict(self._info.dynamics)

    @property
    def timing(self) -> dict[str, float]:
        """Seconds: `warmup_wall`, `warmup_cpu`, `sampling_wall` and `sampling_cpu`."""
        return dict(self._info.timing)

    @cached_property
    def stats(self) -> dict[str, NDArray[Any]]:
        """The sampler's statistics, each (chain, draw)."""
        return {
            name: self._draws.read(self._info.stat_column(name))[:, :, 0].astype(kind, copy=False)
            for name, kind in self._info.stats.items()
        }

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt the draws, each with what to try. Empty when the diagnostics find nothing."""
        monitor = stored_monitor(self._checkpoint()) if self._info.unkept else None
        return find_warnings(self._info, self._draws, monitor, self._cores)

    @cached_property
    def warmup(self) -> "Fit | None":
        """The draws and statistics of warm-up, if `save_warmup` kept them, and otherwise None."""
        table = stored_warmup(self._checkpoint(), self._info) if self._info.warmup_draws else None
        if table is None:
            return None
        info = replace(self._info, unkept=(), warmup_draws=0, failed_draws=0, notes=(_NOT_POSTERIOR,))
        return Fit(info, MemoryDraws(table))

    def columns(self, block: Block | None = None) -> tuple[list[str], Floats]:
        """Names as in a Stan CSV file and their values (chain, draw, column), for one block or for all."""
        if block not in (None, *get_args(Block)):
            raise OptionError(f"block must be one of {get_args(Block)}, not {block!r}.")
        variables = [variable for variable in self.variables if block in (None, variable.block)]
        names = [name for variable in variables for name in variable.column_names()]
        return names, self._draws.read(self._info.columns_of(variables))

    def summary(
        self, variables: str | Iterable[str] | None = None, *, max_rows: int | None = None
    ) -> Summary:
        """Means, spreads, quantiles and diagnostics, for `lp__` and each element of the named variables.

        With `max_rows`, long variables are cut short so that the table has about that many rows at most.
        """
        names = [variables] if isinstance(variables, str) else self.keys() if variables is None else variables
        chosen = select(self.variables, [name for name in names if name != "lp__"])
        return summarise(self._info, self._draws, chosen, max_rows)

    def to_arviz(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
        log_likelihood: str | Iterable[str] | None = None,
        posterior_predictive: str | Iterable[str] = (),
        observed_data: str | Iterable[str] = (),
    ) -> Any:
        """An `InferenceData` under ArviZ 0.23, or a `DataTree` under ArviZ 1.

        `dims` names each variable's axes, and `coords` labels them. `log_likelihood` and
        `posterior_predictive` name the variables that belong in those groups. By default a `log_lik` that
        is not a parameter goes to `log_likelihood`.

        `observed_data` names variables of the data. ArviZ pairs groups by name, so a prediction or a log
        likelihood of the observed `y` is then called `y` too, and a `y_rep` is taken as its prediction.
        """
        from stanbounce.results.to_arviz import observed_values, to_arviz

        observed = observed_values(self._checkpoint, observed_data)
        groups = {"log_likelihood": log_likelihood, "posterior_predictive": posterior_predictive}
        parts = {"": self} | ({} if self.warmup is None else {"warmup_": self.warmup})
        draws = {prefix: ({name: fit[name] for name in fit}, fit.stats) for prefix, fit in parts.items()}
        return to_arviz(self._info, draws, observed, dims or {}, coords or {}, groups)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the folder that `output=` would have written: for `load`, `resume` and Stan CSV readers."""
        from stanbounce.results.storage.writer import Writer

        checkpoint = self._checkpoint()
        first = {WARMUP: checkpoint[WARMUP]} if WARMUP in checkpoint else {}  # The CSV files begin with them.
        info = self._info if first else replace(self._info, warmup_draws=0)
        with Writer.create(folder, info, first, overwrite=overwrite) as writer:
            for _, rows in self._draws.windows():
                writer.append(rows)
            writer.commit(info, checkpoint)

    def __repr__(self) -> str:
        return "\n".join(wrapped(self._description()))

    def _repr_html_(self) -> str:
        return f"<p>{'<br>'.join(map(escape, self._description()))}</p>"

    def _description(self) -> list[str]:
        return [*describe_run(self._info, self.draws), f"Variables: {self._declarations()}"]

    def _declarations(self) -> str:
        shown = [v.name + (str(list(v.shape)) if v.shape else "") for v in self.variables]
        return ", ".join(shown[:20] + ["..."] * (len(shown) > 20)) or "none"

    def __reduce__(self) -> tuple[Any, ...]:
        known = {"warnings": self.warnings} if "warnings" in vars(self) else {}
        return Fit, (self._info, self._draws, dict(self._checkpoint()).copy), known


def values_at(fit: Fit, names: Container[str], chain: int, draw: int) -> dict[str, NDArray[Any]]:
    """Those of the named variables that the fit has, in one draw, without reading the other draws."""
    row, columns = fit._draws.rows(draw, draw + 1)[0, chain], fit._info.columns
    return {v.name: declared(v, row[columns[v.name]]) for v in fit.variables if v.name in names}
