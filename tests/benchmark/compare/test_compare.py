"""`compare`, against stanli's NUTS and against a real CmdStan executable."""

import json
import subprocess
import sys
import time
from html.parser import HTMLParser
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import stanbounce
from stanbounce import Model, ModelError, OptionError, cli
from stanbounce.benchmark.compare.api import build_report
from stanbounce.benchmark.measure import measure
from stanbounce.benchmark.samplers import interface as peers
from stanbounce.benchmark.samplers.cmdstan import generators_unlike_cmdstans
from stanbounce.benchmark.samplers.names import parse_samplers
from stanbounce.benchmark.samplers.settings import Settings
from stanbounce.cli.app import app

PROGRAM = """
data { real centre; real scale; }
parameters { real x; real<lower=0> s; vector[2] t; }
model { x ~ normal(centre, scale); s ~ gamma(4, 2); t ~ student_t(8, 0, 1); }
"""
DATA = {"centre": 0, "scale": 1}
PROPHET = Path(find_spec("prophet").origin).parent / "stan_model"


@pytest.fixture(scope="module")
def model():
    return Model.from_source(PROGRAM, DATA)


@pytest.fixture
def files(tmp_path):
    (tmp_path / "m.stan").write_text(PROGRAM)
    (tmp_path / "d.json").write_text(json.dumps(DATA))
    return [str(tmp_path / "m.stan"), "--data", str(tmp_path / "d.json")]


def prophet_data():
    t = np.linspace(0, 1, 40)
    seasons = np.column_stack([np.sin(8 * np.pi * t), np.cos(8 * np.pi * t)])
    y = 0.2 + 0.5 * t + seasons @ [0.2, -0.1] + np.random.default_rng(1).normal(0, 0.1, len(t))
    sizes = {"T": len(t), "K": 2, "S": 2, "trend_indicator": 0}
    priors = {"sigmas": [1, 1], "tau": 0.05, "s_a": [1, 1], "s_m": [0, 0]}
    return sizes | priors | {"t": t, "cap": 0 * t, "y": y, "t_change": [0.3, 0.6], "X": seasons}


def test_a_real_cmdstan_and_stanbounce_agree():
    report = stanbounce.compare(
        PROPHET / "prophet.stan", prophet_data(), cmdstan_exe=PROPHET / "prophet_model.bin", seed=1
    )
    assert report.agree, str(report)
    found = report.to_dict()
    assert (found["baseline"], found["same_gradient_code"]) == ("cmdstan", False)
    assert len(found["checks"]) == 4 * 7
    assert "CmdStan's NUTS" in str(report)
    assert "different gradient code" in str(report)
    cmdstan = report.samplers[1]
    assert cmdstan.evaluations > 4 * 1000
    assert (cmdstan.warmup_counted, cmdstan.build_seconds) == (False, None)
    assert cmdstan.warmup_seconds + cmdstan.sampling_seconds == pytest.approx(cmdstan.seconds)


def test_cmdstan_runs_once_and_is_not_charged_for_pythons_work(monkeypatch):
    import cmdstanpy

    calls, sample = [], cmdstanpy.CmdStanModel.sample

    def sample_then_idle(*arguments, **options):
        calls.append(options)
        fit = sample(*arguments, **options)
        monkeypatch.setattr("time.process_time", lambda real=time.process_time: real() + 1e6)
        return fit

    monkeypatch.setattr(cmdstanpy.CmdStanModel, "sample", sample_then_idle)
    model, (sampler,) = Model(PROPHET / "prophet.stan", prophet_data()), parse_samplers(["cmdstan"])
    result, _ = measure(sampler, model, Settings(2, 50, 1), cmdstan_exe=PROPHET / "prophet_model.bin")
    assert [options.get("save_warmup") for options in calls] == [None]
    assert 0 < result.seconds < 1e6


def test_an_installation_is_the_baseline_and_builds_away_from_the_program(installation, tmp_path):
    def compare():
        return stanbounce.compare(PROPHET / "prophet.stan", prophet_data(), chains=2, draws=50, seed=1)

    first = compare().baseline
    assert (first.name, first.gradients) == ("cmdstan", "cmdstan")
    assert len(list(tmp_path.glob("cache/**/cmdstan/*/program"))) == 1
    (installation / "run").unlink()  # Another build would fail.
    assert compare().baseline.build_seconds == first.build_seconds > 0


def test_cmdstan_is_not_set_against_other_random_transformed_data(installation):
    code = "transformed data { real c = %s_rng(1, 2); } parameters { real x; } model { x ~ normal(c, 1); }"
    assert not generators_unlike_cmdstans(Model.from_source(code % "normal", {}, backend="stanli"))
    model = Model.from_source(code % "von_mises", {}, backend="stanli")
    report = stanbounce.compare(model, seed=1)
    assert (report.baseline.name, report.agree) == ("stan", True)
    with pytest.raises(ModelError, match=r"another posterior.*von_mises_rng"):
        stanbounce.compare(model, baseline="cmdstan", seed=1)


def test_an_executable_of_a_slightly_different_program_disagrees():
    code = (PROPHET / "prophet.stan").read_text()
    changed = code.replace("double_exponential(0, tau)", "double_exponential(0, 1.4 * tau)")
    assert changed != code
    model = Model.from_source(changed, prophet_data())
    report = stanbounce.compare(model, cmdstan_exe=PROPHET / "prophet_model.bin", draws=2000, seed=1)
    assert report.verdict == "disagree"
    assert "DISAGREES" in str(report)


def test_an_executable_of_another_program_is_refused():
    model = Model.from_source(
        (PROPHET / "prophet.stan").read_text().replace("sigma_obs", "noise"), prophet_data()
    )
    with pytest.raises(ModelError, match="no draws of noise"):
        stanbounce.compare(model, cmdstan_exe=PROPHET / "prophet_model.bin", chains=2, draws=20, seed=1)


def test_an_executable_that_is_not_cmdstan_is_refused(model):
    with pytest.raises(ModelError, match="CmdStan cannot load"):
        stanbounce.compare(model, cmdstan_exe=sys.executable, seed=1)


def test_the_same_posterior_is_quiet_over_twenty_seeds(model):
    assert [stanbounce.compare(model, seed=seed).verdict for seed in range(20)] == ["agree"] * 20


@pytest.mark.parametrize(("change", "statistic"), [({"centre": 0.2}, "mean"), ({"scale": 1.2}, "sd")])
def test_a_slightly_different_posterior_disagrees(model, change, statistic):
    samplers, settings = parse_samplers(["stanbounce", "stan"]), Settings(4, 1000, 1)
    models = Model.from_source(PROGRAM, DATA | change), model
    runs = [measure(sampler, side, settings) for sampler, side in zip(samplers, models, strict=True)]
    report = build_report("m", settings, samplers, runs, [])
    differing = {(c["parameter"], c["statistic"]) for c in report.to_dict()["checks"] if not c["agrees"]}
    assert ("x", statistic) in differing
    assert {name for name, _ in differing} == {"x"}
    assert not report.agree
    assert report.samplers[0].ess_per_second == 0


def test_chains_that_do_not_mix_are_never_called_agreement():
    program = "parameters { vector[4] x; } model { target += -0.5 * dot_self(abs(x) - 30); }"
    report = stanbounce.compare(Model.from_source(program, "{}"), draws=200, seed=1)
    assert not report.agree
    assert report.baseline.status == "unconverged"


def test_a_failed_extra_sampler_is_a_row(model, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no luck")

    monkeypatch.setattr(peers, "_load_nutpie", fail)
    report = stanbounce.compare(model, samplers="nutpie", seed=1)
    assert [result.status for result in report.samplers] == ["ok", "ok", "error"]
    assert report.verdict == "inconclusive"
    assert "no luck" in str(report)


def test_json_follows_the_contract(files):
    added = ["--sampler", "stan-dense", "--sampler", "stanbounce:surrogate=target,label=hmc"]
    run = CliRunner().invoke(app, ["compare", *files, *added, "--seed", "1", "--json"])
    found = json.loads(run.stdout)
    assert found["agree"] is True
    assert (found["baseline"], found["same_gradient_code"]) == ("stan", True)
    assert [sampler["name"] for sampler in found["samplers"]] == ["stanbounce", "stan", "stan-dense", "hmc"]
    assert all(s[key] > 0 for s in found["samplers"] for key in ("min_ess", "seconds", "evaluations"))
    assert found["samplers"][3]["dynamics"]["surrogate"] == "target"


def test_what_a_model_prints_stays_out_of_the_json(tmp_path, capfd):
    (tmp_path / "m.stan").write_text(
        'transformed data { print("hello"); } parameters { real x; } model { x ~ std_normal(); }'
        'generated quantities { if (x > 2.5) print("far"); }'
    )
    added = ["--sampler", "nutpie", "--sampler", "walnutpie"]
    assert (
        cli.run(["compare", str(tmp_path / "m.stan"), *added, "--draws", "300", "--seed", "1", "--json"]) == 0
    )
    printed = capfd.readouterr()
    assert len(json.loads(printed.out)["samplers"]) == 4
    assert "far" in printed.err


def test_a_plain_install_compares_but_says_what_a_page_needs(files, tmp_path):
    script = (
        "import sys\n"
        "sys.modules.update(dict.fromkeys(['matplotlib', 'cmdstanpy', 'arviz', 'nutpie', 'distributed']))\n"
        "from stanbounce.cli import main; main()"
    )
    command = [sys.executable, "-c", script, "compare", *files, "--seed", "1"]
    plain = subprocess.run(command, capture_output=True, text=True)
    assert plain.returncode == 0, plain.stderr
    assert "stanbounce agrees with stan" in plain.stdout
    page = subprocess.run([*command, "--report", str(tmp_path / "r.html")], capture_output=True, text=True)
    assert page.returncode != 0
    assert "matplotlib" in page.stderr
    assert "Traceback" not in page.stderr
    assert "Running" not in page.stderr


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_names_stay_text(tmp_path):
    name, label = '</title><script>alert("x")</script>', r"<iframe> $\frac$ [/b]"
    model = Model.from_source(PROGRAM, DATA)
    model.name = name
    report = stanbounce.compare(
        model, samplers=[{"sampler": "stan-dense", "label": label}], draws=300, seed=1
    )
    report.save(tmp_path / "new" / "report.html")
    page = Page((tmp_path / "new" / "report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"script", "iframe", "link"}
    assert name in page.text
    assert label in page.text
    assert len(page.sources) == 1 + 4
    assert all(source.startswith("data:image/png;base64,") for source in page.sources)
    assert "[/b]" in str(report)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "nutpie"}, "baseline must be"),
        ({"baseline": "cmdstan"}, "No CmdStan installation"),
        ({"cmdstan_exe": "nowhere"}, "nowhere is no executable"),
        ({"chains": 1}, "chains must be"),
        ({"seed": 2**40}, "seed must be"),
        ({"data": DATA}, "already has its data"),
        ({"thinning": 2}, "no option 'thinning'"),
    ],
)
def test_bad_options_are_refused(model, options, message):
    with pytest.raises(OptionError, match=message):
        stanbounce.compare(model, **options)
