"""What a run shows at a terminal, in a pipe and in a notebook."""

import io
import re
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from fits import made_up
from numba.core import event

from stanbounce.run.execution import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def driver():
    checkpoint = SimpleNamespace(states=[], plan=SimpleNamespace(goal=10_000_000))
    info, sink = SimpleNamespace(chains=128), SimpleNamespace(count=0)
    return SimpleNamespace(checkpoint=checkpoint, info=info, sink=sink, warmup_evaluations=1234)


def watch(driver, wanted=None):
    """A run that compiles, warms up and samples."""
    display = progress.open_display(wanted, driver)
    with event.trigger_event("numba:compile"):
        display.update()
    display.update()
    driver.checkpoint.states = [None]
    for driver.sink.count in (0, 2_500_000):
        display.update()
    display.close()


def test_a_terminal_has_one_line_that_fits(driver, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    watch(driver)
    frames = re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", sys.stderr.getvalue()).strip().split("\r")
    assert list(dict.fromkeys(frame.split()[0] for frame in frames)) == ["Compiling", "Warming", "Sampling"]
    assert all(len(frame) <= 80 and "\n" not in frame for frame in frames)
    assert re.search(r"2,500,000/10,000,000 draws x 128 chains, \d+ s left", frames[-1])


def test_a_pipe_has_plain_lines_and_only_if_asked(driver, capsys):
    watch(driver)
    assert capsys.readouterr() == ("", "")
    watch(driver, True)
    out, err = capsys.readouterr()
    assert (out, [line.partition(":")[0] for line in err.splitlines()]) == ("", ["Compiling", "Sampling"])


def test_a_notebook_has_one_output_that_is_cleared(driver, monkeypatch):
    shown = []

    def display(content, raw, display_id):
        shown.append(content["text/html"])
        return SimpleNamespace(update=lambda content, raw: shown.append(content["text/html"]))

    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    watch(driver)
    assert "1,234 evaluations" in shown[1]
    assert '<progress value="0.250"' in shown[-2]
    assert shown[-1] == ""


@pytest.mark.parametrize("compiles", [False, True])
def test_time_spent_compiling_is_explained(driver, capsys, monkeypatch, compiles):
    monkeypatch.setattr(progress, "_NOTICEABLE_SECONDS", 1e-9)
    display = progress.open_display(True, driver)
    if compiles:
        numba.njit(lambda: 1)()
    display.close()
    assert ("Compiling took" in capsys.readouterr().err) == compiles


@pytest.mark.parametrize("width", range(60, 81, 4))
def test_a_description_wraps_between_settings(monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    dynamics = {f"metric_{number}": "low-rank" for number in range(12)}
    fit = made_up(np.random.default_rng(1).normal(size=(2, 20, 1)), dynamics=dynamics)
    for text in (repr(fit), repr(fit.summary())):
        assert max(map(len, text.splitlines())) <= width
        assert text.count("=low-rank") == len(dynamics)
