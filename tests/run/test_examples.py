import re
import runpy
from dataclasses import fields
from pathlib import Path

from stanbounce.run.options import Options
from stanbounce.warmup.request import Request

ROOT = Path(__file__).parents[2]


def test_long_run():
    fit = runpy.run_path(str(ROOT / "examples" / "long_run.py"))["fit"]
    assert list(fit) == ["alpha", "beta"]
    assert min(row["ess_tail"] for row in fit.summary().values()) >= 10_000


def test_many_datasets(capsys):
    runpy.run_path(str(ROOT / "examples" / "many_datasets.py"))["study"]()
    assert int(re.match(r"(\d+) of 10 ", capsys.readouterr().out)[1]) >= 5  # Fails once in 7,000.


def test_the_manual_lists_every_option_with_its_true_default():
    page = (ROOT / "docs" / "options.md").read_text()
    rows = dict(re.findall(r"^\| `(\w+)` \| ([^|]*) \|", page, re.MULTILINE))
    for field in fields(Options) + fields(Request):
        assert field.name in rows
        if field.default is not None:
            assert rows[field.name].strip('`"') == str(field.default)
