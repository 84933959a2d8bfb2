"""Real clients against the stand-in, each switched by its line of the README."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

HERE, ROOT = Path(__file__).parent, Path(__file__).parents[2]
SWITCHES = dict(re.findall(r"^\| (\w+) \| `(.*cmdstan_path.*)` \|$", (ROOT / "README.md").read_text(), re.M))


def output_of(command, folder, **variables):
    done = subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


@pytest.fixture
def r(folder, monkeypatch):
    monkeypatch.delenv("CMDSTAN")  # cmdstanr cannot load while it names an empty folder.
    probe = "for (name in c('brms', 'cmdstanr', 'lme4')) find.package(name)"
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", probe], capture_output=True).returncode
    ):
        pytest.skip("it needs R with brms, cmdstanr and lme4")


@pytest.mark.parametrize("version", ["1.3", "2."])
def test_cmdstanpy(folder, tmp_path, version):
    paths = [ROOT, HERE.parent]
    if version == "1.3":
        paths.append(
            os.environ.get("OLD_CMDSTANPY") or pytest.skip("OLD_CMDSTANPY does not name cmdstanpy 1.3")
        )
    command = [sys.executable, HERE / "client.py", SWITCHES["cmdstanpy"]]
    output = output_of(command, tmp_path, PYTHONPATH=os.pathsep.join(map(str, paths)))
    assert output.split()[-1].startswith(version)


def test_cmdstanr(r, folder, tmp_path):
    script = f"library(cmdstanr)\n{SWITCHES['cmdstanr']}\n{(HERE / 'cmdstanr.R').read_text()}"
    (tmp_path / "script.R").write_text(script)
    assert "All 4 chains finished successfully" in output_of(["Rscript", "script.R"], tmp_path)


def test_brms(r, folder, tmp_path):
    example = ROOT / "examples" / "brms.R"
    assert SWITCHES["brms"] in example.read_text()
    assert "cor(Intercept,Days)" in output_of(["Rscript", HERE / "brms.R", example], tmp_path)
