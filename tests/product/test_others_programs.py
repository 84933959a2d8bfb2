"""Programs that other people wrote, and the scripts that run whole collections of them."""

import os
import re
import runpy
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SCRIPTS = ROOT / "examples" / "programs"
OLD = "data { real y[2]; } parameters { real x; } model { y ~ normal(x, 1); }"

needs_fork = pytest.mark.skipif(sys.platform == "win32", reason="corpus.py forks")


def run(script, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, SCRIPTS / script, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def brms_programs(tmp_path_factory):
    probe = "for (p in c('brms', 'lme4', 'MASS', 'jsonlite')) find.package(p)"
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", probe], capture_output=True).returncode
    ):
        pytest.skip("it needs R with brms, lme4, MASS and jsonlite")
    folder = tmp_path_factory.mktemp("brms")
    subprocess.run(["Rscript", SCRIPTS / "brms_models.R", folder], check=True)
    return folder


@needs_fork
def test_all_that_brms_writes_runs_and_its_textbook_model_agrees_with_nuts(brms_programs):
    done = run("corpus.py", brms_programs)
    assert done.stdout.endswith("20 valid with data. 20 sampled.\n"), done.stdout + done.stderr
    done = run("brms_agreement.py", "--programs", brms_programs, "--model=sleep_slopes", "--model=lake_ar")
    assert done.stdout.endswith("2 of 2 agree with Stan's NUTS.\n"), done.stdout + done.stderr


@needs_fork
def test_the_corpus_script_tells_outcomes_apart(tmp_path):
    files = {
        "folder/a/own.stan": OLD,
        "folder/a/own.data.R": "y <- c(1, 2)",
        "folder/a/borrows.stan": OLD,
        "folder/alone.stan": OLD.replace("y", "z"),
        "folder/broken.stan": "model {",
        "folder/complex.stan": "parameters { complex z; }",
        "folder/short.stan": OLD,
        "folder/short.json": '{"y": [1, 2, 3]}',
        "database/posteriors/d-m.json": '{"model_name": "m", "data_name": "d"}',
        "database/models/stan/m.stan": OLD,
        "database/data/data/d.json": '{"y": [1, 2]}',
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    done = run("corpus.py", tmp_path / "folder", tmp_path / "database")
    assert done.returncode == 0, done.stderr
    outcomes = re.findall(r"^([\w ]+): \S+ \(", done.stdout, re.MULTILINE)
    assert outcomes == ["sampled", "sampled", "no data", "invalid Stan", "refused", "bad data", "sampled"]


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_corpus_script_notices_each_fault():
    in_child = runpy.run_path(str(SCRIPTS / "corpus.py"))["in_child"]
    assert in_child(lambda: os.kill(os.getpid(), signal.SIGKILL), 1, 60)[0] == "signal"
    assert in_child(lambda: 1 / 0, 1, 60)[0] == "traceback"
    assert in_child(lambda: time.sleep(60), 1, 0.1)[0] == "hang"


@pytest.mark.skipif(not os.environ.get("OLD_STANC"), reason="OLD_STANC does not name a stanc 2.32")
def test_the_upgrade_is_that_of_stanc(brms_programs):
    done = run("upgrade_check.py", os.environ["OLD_STANC"], brms_programs)
    assert done.returncode == 0 and "upgraded alike" in done.stdout, done.stdout + done.stderr
