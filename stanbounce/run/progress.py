"""Progress on standard error: a bar at a terminal or in a notebook, and an occasional line in a log."""

import math
import sys
import time
from typing import Any

from stanbounce.results.summary import counted
from stanbounce.run.driver import Driver

_LOG_SECONDS = 10.0


class Display:
    """Shows nothing."""

    def update(self) -> None:
        """Called several times a second, but never for a run that ends at once."""

    def close(self) -> None:
        """Called once."""


def open_display(progress: bool | None, driver: Driver) -> Display:
    if progress is not None and not progress:
        return Display()
    if _in_notebook():
        return _Notebook(driver)
    if sys.stderr is not None and sys.stderr.isatty():
        return _Terminal(driver)
    return _Log(driver) if progress else Display()


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class _Reporting(Display):
    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._pace: tuple[float, int] | None = None  # The time and the draws when sampling was first seen.

    def _state(self) -> tuple[str, float | None, str]:
        """The phase, the fraction of it that is done if that is known, and the details."""
        driver = self._driver
        if not driver.checkpoint.states:
            return "Warming up", None, counted(driver.warmup_evaluations, "evaluation")
        count, goal = driver.sink.count, driver.checkpoint.plan.goal
        self._pace = self._pace or (time.monotonic(), count)
        details = f"{count:,}/{goal:,} draws x {counted(driver.info.chains, 'chain')}"
        if self._pace[1] < count < goal:
            seconds = (goal - count) * (time.monotonic() - self._pace[0]) / (count - self._pace[1])
            details += f", {_duration(seconds)} left"
        return "Sampling", count / goal, details


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


class _Log(_Reporting):
    _shown_at = -math.inf

    def update(self) -> None:
        if time.monotonic() - self._shown_at >= _LOG_SECONDS:
            self._shown_at = time.monotonic()
            self.close()

    def close(self) -> None:
        phase, _, details = self._state()
        print(f"{phase}: {details}", file=sys.stderr, flush=True)


class _Terminal(_Reporting):
    _bar: Any = None

    def update(self) -> None:
        phase, fraction, details = self._state()
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress

            columns = "{task.description}", BarColumn(24), "{task.fields[details]}"
            self._bar = Progress(
                *columns,
                console=Console(stderr=True),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task(phase, total=None, details=details)
            self._bar.start()
        total = None if fraction is None else 1
        self._bar.update(
            self._task, description=phase, total=total, completed=fraction, details=details, refresh=True
        )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()


class _Notebook(_Reporting):
    """Plain HTML, which unlike Rich's bar needs no widgets."""

    _output: Any = None

    def update(self) -> None:
        from IPython.display import display

        phase, fraction, details = self._state()
        value = "" if fraction is None else f' value="{fraction:.3f}"'
        content = {"text/html": f"{phase} <progress{value}></progress> {details}", "text/plain": details}
        if self._output is None:
            self._output = display(content, raw=True, display_id=True)
        else:
            self._output.update(content, raw=True)

    def close(self) -> None:
        if self._output is not None:
            self._output.update({"text/html": "", "text/plain": ""}, raw=True)
