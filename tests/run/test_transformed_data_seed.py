"""Random transformed data follow the run's seed, and a stored run keeps those that it began with."""

import json
import pickle

import numpy as np
import pytest
import stanli

import stanbounce
from stanbounce import Model, OptionError
from stanbounce.run.stored import origin

CODE = """transformed data { real c = normal_rng(0, 1); } parameters { real x; }
    model { x ~ normal(c, 1e-3); } generated quantities { real seen = c; }"""


@pytest.fixture
def program(tmp_path):
    (tmp_path / "m.stan").write_text(CODE)
    return tmp_path / "m.stan"


def stans(seed):
    return stanli.Model(stan_code=CODE).sample(seed=seed, chains=1, samples=1, refresh=0)["seen"][0]


def seen(fit):
    assert np.ptp(fit["seen"]) == 0 and np.abs(fit["x"] - fit["seen"]).max() < 0.01
    return fit["seen"][0, 0]


def test_the_runs_seed_gives_stans_data_to_every_chain(program):
    model = Model(program)
    for source, seed in [(program, 1), (model, 1), (model, 2)]:
        assert seen(stanbounce.sample(source, seed=seed, draws=20)) == stans(seed)
    assert [seen(fit) for fit in stanbounce.sample_many(program, [{}, {}], seed=3)] == [stans(3), stans(4)]
    unseeded = stanbounce.sample(model, draws=20)
    assert seen(unseeded) == stans(unseeded.seed)
    assert seen(stanbounce.sample(model, seed=2**32 + 1, draws=20)) != stans(1)


def test_a_models_own_seed_is_obeyed(program):
    for model in (Model(program, seed=7), Model(stanli.bridgestan_model(stan_code=CODE, seed=7))):
        assert seen(stanbounce.sample(pickle.loads(pickle.dumps(model)), seed=1, draws=20)) == stans(7)
    with pytest.raises(OptionError, match="seed must be a whole number"):
        Model(program, seed=1.5)


def test_a_resumed_run_keeps_its_data(program, tmp_path):
    stanbounce.sample(program, seed=5, draws=10, output=tmp_path / "run")
    for draws, given in enumerate([None, Model(program), Model(program, seed=9)], 11):
        assert seen(stanbounce.resume(tmp_path / "run", given, draws=draws)) == stans(5)
    program.unlink()
    assert seen(stanbounce.resume(tmp_path / "run", draws=20)) == stans(5)


def test_a_folder_that_records_no_seed_used_the_fixed_one(program, tmp_path):
    files = origin.origin_files(Model(program, seed=5))
    files[origin.ORIGIN] = json.dumps(
        {k: v for k, v in json.loads(files[origin.ORIGIN]).items() if k != "seed"}
    )
    assert origin.find_again(files, tmp_path, None, None)._loaded.seed == 1234
