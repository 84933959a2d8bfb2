"""The README's commands and its example, taken from its text."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import stanbounce
from stanbounce.cli import run

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", README, re.MULTILINE | re.DOTALL)


def commands(program):
    lines = [shlex.split(line, comments=True) for block in blocks("sh") for line in block.splitlines()]
    return [words[1:] for words in lines if words[0] == program]


def output_of(command, folder, **variables):
    done = subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A place that has the shipped programs, and takes whatever the commands write."""
    (tmp_path / "stan_models").symlink_to(ROOT / "stan_models")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_every_block_is_run_here():
    assert len(blocks("sh")) + len(blocks("python")) == README.count("```") // 2
    known = sum(len(commands(program)) for program in ("make", "pip", "stanbounce"))
    assert known == sum(len(block.splitlines()) for block in blocks("sh"))


def test_the_example(clone, capsys):
    (code,) = blocks("python")
    names = {}
    exec(code, names)
    assert names["beta"].shape == (4, 1000, 4)
    assert "ess_bulk" in capsys.readouterr().out


def test_the_commands(clone, capfd):
    expected = {"sample": "ess_bulk", "summary": "ess_bulk", "compare": "stanbounce"}
    assert [words[0] for words in commands("stanbounce")] == list(expected)
    for words in commands("stanbounce"):
        assert run(words) == 0
        assert expected[words[0]] in capfd.readouterr().out


def test_the_make_targets(tmp_path):
    """In this environment instead of a new one. `make test` only collects, or it would call itself."""
    for name, start in {"python": "", "stanbounce": "-m stanbounce"}.items():
        (tmp_path / name).write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {start} "$@"\n')
        (tmp_path / name).chmod(0o755)
    make = ["make", f"BIN={tmp_path}", "--old-file=.venv/installed", "--old-file=.venv/installed-dev"]
    expected = {"demo": "ess_bulk", "test": "test_the_make_targets"}
    assert commands("make") == [[target] for target in expected]
    for target, text in expected.items():
        assert text in output_of(
            [*make, target], ROOT, PYTEST_ADDOPTS=f"--collect-only {shlex.quote(__file__)}"
        )


def test_an_installed_copy_is_whole_and_runs_away_from_the_clone(clone):
    pytest.importorskip("hatchling")
    (install,), site = commands("pip"), clone / "site"
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--no-compile"]
    output_of([sys.executable, "-m", "pip", *install, *offline, "--target", site], ROOT)

    def files(package):
        paths = [path for path in package.rglob("*") if path.is_file() and "__pycache__" not in path.parts]
        return sorted(path.relative_to(package) for path in paths)

    assert files(site / "stanbounce") == files(ROOT / "stanbounce")
    away = {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(clone / "cache")}
    code = f"{blocks('python')[0]}print(stanbounce.__file__, fit.to_arviz().posterior['beta'].shape)"
    assert output_of([sys.executable, "-c", code], clone, **away).endswith(
        f"{site / 'stanbounce' / '__init__.py'} (4, 1000, 4)\n"
    )
    assert list((clone / "cache").rglob("*.nbc"))
    version = output_of([site / "bin" / "stanbounce", "--version"], clone, **away)
    assert version == f"stanbounce {stanbounce.__version__}\n"
    assert (site / f"stanbounce-{stanbounce.__version__}.dist-info").is_dir()
