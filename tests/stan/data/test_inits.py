import numpy as np
import pytest
from stan_programs import CASES, load, named_outputs

from stanbounce import InitializationError, Model
from stanbounce.targets.stan import StanTarget

PROGRAM = """parameters { real<lower=0> scale; array[2] vector<upper=9>[3] grid;
simplex[3] share; vector[0] none; }
transformed parameters { real<lower=50> twice = 2 * scale; }
generated quantities { real y = 1; print("generated"); }"""


def start(model, source, seed=1):
    target = StanTarget(model)
    return target.open().initial_point(np.random.default_rng(seed), target.read_init(source))


def test_partial_inits_are_kept_and_the_rest_is_random(capfd):
    model, grid = load(PROGRAM), np.arange(6.0).reshape(2, 3)
    points = [start(model, {"scale": 30, "grid": grid}, seed) for seed in (1, 1, 2)]
    assert capfd.readouterr() == ("", "")
    first, again, other = (named_outputs(model, point) for point in points)
    assert first["scale"] == pytest.approx(30)
    np.testing.assert_allclose(first["grid"], grid, atol=1e-12)
    assert (first["share"] == again["share"]).all()
    assert (first["share"] != other["share"]).all()


def test_a_whole_draw_is_an_init():
    model, point = load(PROGRAM), np.linspace(4, -1, 9)
    np.testing.assert_allclose(start(model, named_outputs(model, point) | {"lp__": 0}), point)


def test_unused_keys_are_reported_and_change_nothing(caplog):
    model = load(PROGRAM)
    assert (start(model, {"scale": 30, "remark": "from Monday"}) == start(model, {"scale": 30})).all()
    assert "'remark'" in caplog.text


def test_an_empty_file_is_not_taken_for_no_inits(tmp_path):
    (tmp_path / "init.json").touch()
    with pytest.raises(InitializationError, match=r"init\.json is empty"):
        start(load(PROGRAM), tmp_path / "init.json")


def test_inits_from_a_dump_in_utf16(tmp_path):
    (tmp_path / "init.R").write_text("well <- -60\r\nfar <- 500\r\n", encoding="utf-16")
    model = Model(CASES / "partial_inits" / "model.stan")
    assert (start(model, tmp_path / "init.R") == start(model, CASES / "partial_inits" / "init_1.json")).all()


@pytest.mark.parametrize("init", [{"a": 100}, {"b": 1}, {"a": -70, "c": 0}, {"a": 100, "c": 101}])
def test_bounds_that_depend_on_other_parameters(init):
    model = load("parameters { real a; real<lower=a> b; real<lower=b> c; real<lower=c, upper=c + 1> d; }")
    for seed in range(5):
        draw = named_outputs(model, start(model, init, seed))
        assert {name: float(draw[name]) for name in init} == pytest.approx(init, abs=1e-9)


@pytest.mark.parametrize(
    ("init", "message"),
    [
        ({"scal": 1}, "'scal' .* Did you mean 'scale'"),
        ({"twice": 60}, "cannot be set"),
        ({"scale": -1}, "'scale' .* must be greater"),
        ({"scale": 0}, "'scale' .* edge"),
        ({"scale": np.nan}, "'scale' .* finite"),
        ({"scale": "1"}, "'scale' .* text"),
        ({"scale": 1, "share": [1, 1, 1]}, "'share' .* simplex"),
        ({"share": [0, 0.5, 0.5]}, "'share' .* edge"),
        ({"grid": np.ones((3, 2))}, "'grid' .* transposed"),
        (3, "mapping"),
    ],
)
def test_wrong_inits_name_the_parameter(init, message):
    with pytest.raises(InitializationError, match=message):
        StanTarget(load(PROGRAM)).read_init(init)
