import asyncio
import json
import pickle

import pytest
from fits import FORECAST, assert_same, assert_starts_with, case, forecast

import stanbounce
from stanbounce.cli import run
from stanbounce.run.api import sample_quietly
from stanbounce.run.execution import cluster
from stanbounce.targets.base import HaltedError
from stanbounce.targets.stan import StanTarget


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """One worker process with two threads, on this machine's loopback."""
    distributed = pytest.importorskip("distributed")
    scratch = str(tmp_path_factory.mktemp("dask"))
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=scratch,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture
def program(tmp_path):
    (tmp_path / "forecast.stan").write_text(FORECAST)
    return tmp_path / "forecast.stan"


def test_a_cluster_gives_the_draws_of_threads_without_the_files(client, program, tmp_path):
    model = stanbounce.Model(program, {"N": 2})
    program.unlink()
    remote = sample_quietly(model, seed=1, draws=200, executor=client, output=tmp_path / "out")
    assert_same(sample_quietly(model, seed=1, draws=200), remote)
    extended = stanbounce.resume(tmp_path / "out", draws=300, executor=client)
    assert_same(sample_quietly(model, seed=1, draws=300), extended)


def test_errors_come_back_as_themselves(client):
    with pytest.raises(stanbounce.InitializationError, match="far must be at least 100"):
        stanbounce.sample(case("partial_inits"), executor=client)


def test_stopping_frees_the_workers(client):
    with pytest.raises(stanbounce.SamplingError, match="max_time"):
        stanbounce.sample(forecast(), warmup=0, thin=10**10, draws=1, max_time=0.5, executor=client)
    assert client.submit(int, "3", pure=False).result(timeout=60) == 3


def test_a_job_that_starts_after_its_run_ended_does_nothing():
    cluster.evict("ended")
    with pytest.raises(HaltedError):
        cluster._work("ended", pickle.dumps(StanTarget(forecast())), lambda handle: pytest.fail("It ran."))
    assert "ended" not in cluster._residents


def test_the_command_line_takes_a_scheduler_address(client, program, tmp_path):
    (tmp_path / "data.json").write_text('{"N": 2}')
    options = ["--seed", "2", "--draws", "20", "--warmup", "0", "--executor", client.scheduler.address]
    files = [str(program), "--data", str(tmp_path / "data.json"), "--output", str(tmp_path / "out")]
    assert run(["sample", *files, *options]) == 0
    assert_starts_with(
        sample_quietly(forecast(), seed=2, draws=20, warmup=0), stanbounce.load(tmp_path / "out")
    )


@pytest.mark.parametrize("remote", [False, True])
def test_many_data_sets_and_one_that_fails(request, program, tmp_path, remote):
    executor = request.getfixturevalue("client") if remote else None
    (tmp_path / "third.json").write_text(json.dumps({"N": 3}))
    datasets = [{"N": 1}, {}, tmp_path / "third.json", tmp_path / "absent.json"]
    fits = stanbounce.sample_many(
        program, datasets, seed=5, draws=50, executor=executor, output=tmp_path / "out"
    )
    assert [type(fit) for fit in fits] == [stanbounce.Fit, stanbounce.DataError] * 2
    for i in (0, 2):
        assert_same(sample_quietly(program, datasets[i], seed=5 + i, draws=50), fits[i])
        assert_same(fits[i], stanbounce.load(tmp_path / "out" / str(i)))
    with pytest.raises(stanbounce.DataError, match="'N'"):
        stanbounce.sample_many(program, [{}], executor=executor)
    with pytest.raises(stanbounce.StorageError, match="already holds a run"):
        stanbounce.sample_many(program, datasets, output=tmp_path / "out")


def test_a_gibbs_sampler_gives_the_draws_of_threads(client, tmp_path):
    (tmp_path / "tree").write_text("((a:1,b:1):1,(c:1,d:2):1);")
    (tmp_path / "traits").write_text("taxon,p,q\na,1,0.3\nb,0,-1\nc,,0.5\nd,1,2\n")
    runs = [
        (stanbounce.gibbs.sparse_logistic, [[1, 0], [0, 2], [1, 1], [0, 0]], [0, 1, 1, 0]),
        (stanbounce.gibbs.phylogenetic_probit, tmp_path / "tree", tmp_path / "traits"),
    ]
    for sample, *data in runs:
        options, folder = {"chains": 2, "warmup": 6, "seed": 1, "method": "hbps"}, tmp_path / sample.__name__
        expected = sample(*data, draws=10, **options)
        sample(*data, draws=4, executor=client, output=folder, **options)
        assert_same(expected, stanbounce.resume(folder, draws=10, executor=client))


def test_a_cluster_with_no_workers_runs_out_of_time(program):
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs=quiet
        ) as empty,
        distributed.Client(empty, set_as_default=False) as idle,
        pytest.raises(stanbounce.SamplingError, match="no workers"),
    ):
        stanbounce.sample_many(program, [{"N": 1}, {"N": 2}], max_time=0.3, executor=idle)


def test_an_asynchronous_client_is_refused(client, program):
    async def attempt():
        address = client.scheduler.address
        async with type(client)(address, asynchronous=True, set_as_default=False) as awaited:
            with pytest.raises(stanbounce.OptionError, match="without asynchronous=True"):
                stanbounce.sample(forecast(), executor=awaited)
            with pytest.raises(stanbounce.OptionError, match="without asynchronous=True"):
                stanbounce.sample_many(program, [{"N": 1}], executor=awaited)

    asyncio.run(attempt())


def test_warm_up_and_unkept_parameters_come_back_from_a_cluster(client):
    options = {"seed": 1, "draws": 80, "warmup": 20, "save_warmup": True, "keep": "rate"}
    here, there = (sample_quietly(forecast(), executor=where, **options) for where in (None, client))
    assert_same(here, there)
    assert_same(here.warmup, there.warmup)
