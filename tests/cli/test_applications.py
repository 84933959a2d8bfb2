import pytest
from fits import assert_same

import stanbounce
from stanbounce.cli import run

OPTIONS = {"chains": 2, "warmup": 10, "seed": 1, "thin": 2}


@pytest.fixture
def check(tmp_path, monkeypatch, capfd, caplog):
    monkeypatch.chdir(tmp_path)

    def extended_run_equals(command, sample):
        flags = [f"--{name}={value}" for name, value in OPTIONS.items()]
        assert run([*command.split(), *flags, "--draws=10", "--output=out"]) == 0
        assert run(["resume", "out", "--draws=20"]) == 0
        printed = capfd.readouterr()
        assert ("2 chains of 20 draws" in printed.out, "Warning:" in printed.err) == (True, True)
        assert not caplog.records  # That would say each warning twice.
        assert_same(sample(draws=20, **OPTIONS), stanbounce.load("out"))

    return extended_run_equals


def test_sparse_logistic(tmp_path, check):
    (tmp_path / "cases.csv").write_text("id,a,y,b\nw,1,0,0\nx,0,1,2\ny,1,1,1\nz,0,0,0\n")
    X, y = [[1, 0], [0, 2], [1, 1], [0, 0]], [0, 1, 1, 0]
    check(
        "sparse-logistic cases.csv --outcome y --ignore id --exponent 1 --no-intercept --keep beta",
        lambda **run: stanbounce.gibbs.sparse_logistic(X, y, exponent=1, intercept=False, keep="beta", **run),
    )


def test_phylogenetic_probit(tmp_path, check):
    (tmp_path / "tree").write_text("((a:1,b:1):1,(c:1,d:2):1);")
    (tmp_path / "traits").write_text("taxon,p,q\na,1,0.3\nb,0,-1\nc,,0.5\nd,1,2\n")
    check(
        "phylogenetic-probit tree traits --travel-time 1",
        lambda **run: stanbounce.gibbs.phylogenetic_probit("tree", "traits", travel_time=1, **run),
    )
