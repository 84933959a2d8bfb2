"""Progress on standard error: a bar at a terminal or in a notebook, and an occasional line in a log."""

import math
import sys
import time
from contextlib import ExitStack
from typing import Any

from stanbounce.results.summary import counted
from stanbounce.run.driver import Driver
from stanbounce.run.execution.clock import Clock

_LOG_SECONDS = 10.0
_NOTICEABLE_SECONDS = 2.0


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
        self._clock, self._open = Clock(), ExitStack()
        self._open.enter_context(self._clock)

    def close(self) -> None:
        self._open.close()
        seconds = self._clock.compiling_seconds
        note = f"Compiling took {_duration(seconds)}. It is done once for each kind of dynamics."
        self._finish(note if seconds >= _NOTICEABLE_SECONDS else "")

    def _finish(self, note: str) -> None:
        """Clear the progress away, and leave `note` if there is one."""
        if note:
            print(note, file=sys.stderr, flush=True)

    def _state(self) -> tuple[str, float | None, str]:
        """The phase, the fraction of it that is done if that is known, and the details."""
        driver = self._driver
        if self._clock.is_compiling:
            return "Compiling", None, f"first use only, {_duration(self._clock.compiling_seconds)} so far"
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
            self._print()

    def _finish(self, note: str) -> None:
        self._print()
        super()._finish(note)

    def _print(self) -> None:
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

    def _finish(self, note: str) -> None:
        if self._bar is not None:
            self._bar.stop()
        super()._finish(note)


class _Notebook(_Reporting):
    """Plain HTML, which unlike Rich's bar needs no widgets."""

    _output: Any = None

    def update(self) -> None:
        from IPython.display import display

        phase, fraction, details = self._state()
        value = "" if fraction is None else f' value="{fraction:.3f}"'
        bar = f'<progress{value} style="vertical-align: middle"></progress>'
        content = {"text/html": f"{phase} {bar} {details}", "text/plain": f"{phase}: {details}"}
        if self._output is None:
            self._output = display(content, raw=True, display_id=True)
        else:
            self._output.update(content, raw=True)

    def _finish(self, note: str) -> None:
        if self._output is not None:
            self._output.update({"text/html": note, "text/plain": note}, raw=True)
