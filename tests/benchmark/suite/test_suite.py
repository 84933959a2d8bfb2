"""Reading suites, and deciding which stored runs still hold."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from stanbounce import DataError, OptionError, StanBounceError, StorageError
from stanbounce.benchmark.agreement import Moment
from stanbounce.benchmark.measurement import Result
from stanbounce.benchmark.suite.definition import load_suite
from stanbounce.benchmark.suite.folder import open_folder
from stanbounce.benchmark.suite.isolation import Outcome
from stanbounce.benchmark.suite.problems import read_names

ROOT = Path(__file__).parents[3]
PROGRAM = "data { real c; }\nparameters { vector[2] x; }\nmodel {\n#include prior.inc\n}"
SUITE = """
samplers = ["stan", { label = "plain", surrogate = "flat" }]
seeds = [4, 9]
draws = 200

[[models]]
name = "café"
program = "m.stan"
data = "d.json"
reference = { "x[1]" = { mean = 3, sd = 2, mean_error = 0.1 } }
"""


@pytest.fixture
def suite(tmp_path):
    (tmp_path / "m.stan").write_text(PROGRAM)
    (tmp_path / "prior.inc").write_text("x ~ normal(c, 2);")
    (tmp_path / "d.json").write_text('{"c": 3}')
    (tmp_path / "suite.toml").write_text(SUITE, encoding="utf-8")
    return tmp_path / "suite.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_suite_file_is_read_whole(suite, encoding):
    suite.write_text(SUITE, encoding=encoding, newline="\r\n")
    tasks = load_suite(suite, chains=2).tasks()
    assert [(t.settings.seed, t.sampler.name) for t in tasks] == [
        (s, n) for s in (4, 9) for n in ("stan", "plain")
    ]
    problem = tasks[1].problem
    assert (tasks[1].settings.chains, tasks[1].settings.draws) == (2, 200)
    assert tasks[1].sampler.options == {"surrogate": "flat"}
    assert (problem.name, json.loads(problem.data_json)) == ("café", {"c": 3})
    assert "normal(c, 2)" in problem.code
    assert problem.reference == (Moment("x.1", 1, 0, 3, 0.1, 2), Moment("x.1", 2, 3, 4))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seed", "unknown key 'seed'"),
        ("[4, 9]", "0", "seeds must be"),
        ("200", '"200"', "draws must be"),
        ("draws = 200", "time_limit = -1", "time_limit must be"),
        ("draws = 200", "backend = 'gpu'", "backend must be"),
        ('program = "m.stan"', "", "needs the key 'program'"),
        ('"d.json"', '"e.json"', "e.json does not exist"),
        ('"d.json"', '"C:\\data.json"', "single quotes"),
        ("mean = 3", "mean = nan", "finite"),
        ("[[models]]", "[[models]]\nname = 'café'\nprogram = 'm.stan'\n[[models]]", "2 models called"),
    ],
)
def test_mistakes_in_a_suite_are_named(suite, old, new, message):
    suite.write_text(SUITE.replace(old, new), encoding="utf-8")
    with pytest.raises(StanBounceError, match=message):
        load_suite(suite)


def test_a_legacy_code_page_is_not_guessed(suite):
    suite.write_text(SUITE, encoding="cp1252")
    with pytest.raises(OptionError, match="line 7, is not UTF-8"):
        load_suite(suite)


def keys(path, **overrides):
    return {task.key for task in load_suite(path, **overrides).tasks()}


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("prior.inc", "2", "5"),
        ("m.stan", "[2]", "[3]"),
        ("d.json", "3", "4"),
        ("suite.toml", "sd = 2", "sd = 1"),
    ],
)
def test_a_changed_file_changes_every_key(suite, file, old, new):
    before, path = keys(suite), suite.with_name(file)
    path.write_bytes(path.read_bytes().replace(old.encode(), new.encode()))
    assert not before & keys(suite)


def test_options_and_code_change_keys_and_names_do_not(suite, monkeypatch):
    before = keys(suite)
    for change in ({"draws": 300}, {"chains": 3}, {"backend": "stanli"}, {"seeds": 2}):
        assert not before & keys(suite, **change)
    assert not before & keys(suite, samplers=["stanbounce:label=plain,surrogate=gaussian"])
    assert keys(suite, samplers=["stanbounce:label=renamed,surrogate=flat", "stan"]) == before
    monkeypatch.setattr(
        "stanbounce.benchmark.suite.definition.implementation", lambda kind: "another version"
    )
    assert not before & keys(suite)


def test_a_stored_run_holds_only_under_a_limit_that_would_not_change_it():
    finished, timed_out = Outcome(Result("s"), {}, 60, 10), Outcome(Result("s", "timeout"), {}, 60, 60)
    assert [finished.holds_under(limit) for limit in (5, 20, 600)] == [False, True, True]
    assert [timed_out.holds_under(limit) for limit in (5, 60, 600)] == [False, True, False]


@pytest.fixture
def posteriordb(tmp_path):
    def write(name, content, zipped=False):
        path = tmp_path / "posterior_database" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        text = content if isinstance(content, str) else json.dumps(content)
        if zipped:
            with zipfile.ZipFile(f"{path}.zip", "w") as archive:
                archive.writestr(f"__MACOSX/._{path.name}", "junk")
                archive.writestr(path.name, text)
        else:
            path.write_text(text)

    write("models/stan/m.stan", "data { real c; } parameters { vector[1] x; } model { x ~ normal(c, 2); }")
    write("data/data/d.json", {"c": 3, "source": "unused"}, zipped=True)
    for name, reference in (("d-none", None), ("d-moments", "moments"), ("d-draws", "draws")):
        write(
            f"posteriors/{name}.json",
            {"model_name": "m", "data_name": "d", "reference_posterior_name": reference},
        )
    write("posteriors/d-broken.json", {"model_name": "m"})
    for statistic, value in (("mean_value", 3.0), ("mean_squared_value", 13.0)):
        folder = f"reference_posteriors/summary_statistics/{statistic}"
        write(f"{folder}/{statistic}/moments.json", {"names": "x[1]", statistic: value, "mcse_mean": 0.02})
        write(f"{folder}/info/moments.info.json", {"diagnostics": {"ndraws": 10_000}})
    chains = np.random.default_rng(1).normal(3, 2, (10, 1000))
    write("reference_posteriors/draws/draws/draws.json", [{"x[1]": c.tolist()} for c in chains], zipped=True)
    return tmp_path


def test_posteriordb_gives_programs_data_and_references(posteriordb):
    none, moments, draws = load_suite(posteriordb, ["d-none", "d-moments", "d-draws"]).problems
    assert (json.loads(none.data_json), none.reference) == ({"c": 3}, ())
    assert moments.reference == (Moment("x.1", 1, 0, 3, 0.02, 2), Moment("x.1", 2, 0, 13, 0.02, 2))
    mean, variance = draws.reference
    assert (mean.error, variance.error) == pytest.approx((0.02, 0.04 * 2**0.5), rel=0.15)
    assert abs(mean.value - 3) < 4 * mean.error
    assert abs(variance.value - 4) < 4 * variance.error


def test_posteriordb_needs_names_that_it_has(posteriordb):
    with pytest.raises(OptionError, match="--names"):
        load_suite(posteriordb)
    with pytest.raises(OptionError, match="Did you mean 'd-draws'"):
        load_suite(posteriordb, ["d-draw"])
    with pytest.raises(DataError, match=r"d-broken\.json"):
        load_suite(posteriordb, ["d-broken"])


def test_a_list_of_names_may_come_from_a_spreadsheet(tmp_path):
    (tmp_path / "names").write_text(
        '# chosen\r\n"a-b";;\r\n\r\n c-d # slow\r\na-b', encoding="utf-16", newline=""
    )
    assert read_names(tmp_path / "names") == ["a-b", "c-d"]


def test_the_shipped_suites_load():
    for source in (ROOT / "stan_models", ROOT / "examples" / "benchmarks" / "suite.toml"):
        problems = load_suite(source).problems
        assert problems
        assert not any(problem.fault for problem in problems)


def test_an_output_folder_is_never_shared_or_misread(tmp_path):
    def reopen():
        with open_folder(tmp_path):
            pass

    with open_folder(tmp_path), pytest.raises(StorageError, match="Another benchmark"):
        reopen()
    (tmp_path / "bench.json").write_text('{"format": "stanbounce bench", "version": 99}')
    with pytest.raises(StorageError, match="format 99"):
        reopen()
    (tmp_path / "bench.json").rename(tmp_path / "summary.md")
    with pytest.raises(StorageError, match="not a benchmark's"):
        reopen()
