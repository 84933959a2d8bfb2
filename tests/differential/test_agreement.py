"""With no compiler, a program gives real Stan's values or is refused at loading, in fast mode too.

Each piece runs here in one context, by turns. check.py runs them all.
"""

import pytest
from differential.cases import AGREED, SHIFTED, case_named, case_names
from differential.check import REFUSED, Worker
from stan_programs import without_cpp


@pytest.fixture
def worker(monkeypatch, tmp_path):
    without_cpp(monkeypatch, tmp_path)
    worker = Worker(seconds=120)
    yield worker
    worker.close()


@pytest.mark.parametrize(("random", "most_refused"), [(False, 0.2), (True, 0.2)], ids=["snippets", "random"])
def test_each_case_agrees_or_is_refused(worker, random, most_refused):
    names = [name for name in case_names(rotate=True) if name.startswith("random") == random]
    found = {(name, mode): v for name in names for mode, v in worker.judge(case_named(name)).items()}
    assert {key: v for key, v in found.items() if v.outcome not in (AGREED, SHIFTED, REFUSED)} == {}
    refused = [name for name in names if found[name, "ordinary"].outcome == REFUSED]
    assert len(refused) <= most_refused * len(names), refused
