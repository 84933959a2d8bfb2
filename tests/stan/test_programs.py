import json
import pickle
import runpy
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import stanli
from hypothesis import given, settings
from hypothesis import strategies as st
from stan_programs import CASES, MODELS, evaluate, load, named_outputs, without_cpp

from stanbounce import DataError, Model, ModelError, OptionError
from stanbounce.targets.stan import StanTarget

NORMAL = "parameters { real x; } model { x ~ std_normal(); }"


@pytest.fixture(autouse=True)
def _no_cpp(monkeypatch, tmp_path):
    without_cpp(monkeypatch, tmp_path)


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder / next(iter(files))


def test_every_declared_output_is_listed_with_its_type_and_shape():
    model = load(
        """data { int N; } transformed data { int M = N %/% 2; real local = 1; }
        parameters { // real commented;
          real<lower=(N > 1 ? -1 : 0), upper=max({1, 2})> a, b; array[0, M] vector[3] none;
          cholesky_factor_corr[2] L; /* } */ vector[N - 4] nothing;
        }
        transformed parameters { array[2] real pair = {a, b}; { real hidden = 1; } row_vector[1] lone = [a]; }
        generated quantities { print("int fake; }"); for (i in 1:2) { int inner; } int i = 1, j = max(1, 2); }
        """,
        {"N": 4},
    )
    assert [(v.name, v.block[0], v.kind, v.shape) for v in model.variables] == [
        ("a", "p", "real", ()),
        ("b", "p", "real", ()),
        ("none", "p", "real", (0, 2, 3)),
        ("L", "p", "real", (2, 2)),
        ("nothing", "p", "real", (0,)),
        ("pair", "t", "real", (2,)),
        ("lone", "t", "real", (1,)),
        ("i", "g", "int", ()),
        ("j", "g", "int", ()),
    ]
    assert StanTarget(model).coordinates("L").tolist() == [2]
    with pytest.raises(OptionError, match="not a parameter"):
        StanTarget(model).coordinates("pair")


@pytest.mark.parametrize(
    ("block", "feature"),
    [
        ("complex z = x;", "complex"),
        ("tuple(real, int) t = (x, 1);", "tuple"),
        ("real y = 1; matrix[2, 2] u = svd_U(rep_matrix(x, 2, 2));", "svd_U"),
    ],
)
@pytest.mark.parametrize("backend", ["auto", "stanli"])
def test_outputs_that_stanli_would_lose_are_an_error_that_names_the_feature(block, feature, backend, capfd):
    with pytest.raises(ModelError, match=f"{feature}.*--backend cpp"):
        load(f"{NORMAL} generated quantities {{ {block} }}", backend=backend)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("block", "feature"),
    [
        ("complex z = x;", "Complex"),
        ("tuple(real, int) t = (x, 1);", "Tuple"),
        ('real y = x; if (x > 100) fatal_error("far");', "FatalError"),
        ("matrix[2, 2] w = wishart_rng(3, identity_matrix(2));", "wishart_rng"),
    ],
)
def test_lost_outputs_are_noticed_without_the_text_or_the_printing(block, feature):
    import stanli

    def peer(statements):
        return stanli.bridgestan_model(stan_code=f"{NORMAL} generated quantities {{ {statements} }}")

    in_use = StanTarget(Model(peer("real y = normal_rng(x, 1);"))).open()  # So printing is not claimed back.
    with pytest.raises(ModelError, match=f"would lose .*{feature}"):
        Model(peer(block))
    assert in_use.fatal_error is None


def test_includes_nest_and_are_not_read_from_comments(tmp_path):
    files = {
        "main.stan": '// #include no\nfunctions { #include "my lib/a.stan" }\n'
        "/* #include no */\n#include <g.stan>",
        "my lib/a.stan": "#include b.stan // beside this file\nreal a() { return b() + 1; } // no newline",
        "my lib/b.stan": "real b() { return 2; }",
        "g.stan": 'generated quantities { real y = a(); print("#include no"); }',
    }
    assert named_outputs(Model(write(tmp_path, files)))["y"] == 3


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            {"m.stan": "\n#include a\n", "a": "model {\n\n  x ~ normal(0, 1);\n}"},
            r"(?s)/a', line 3.*x ~ normal",
        ),
        ({"m.stan": "#include a\nmodel {\n real }", "a": "\n\n\n\n"}, r"m\.stan', line 3"),
        ({"m.stan": "\n#include gone.stan"}, r"m\.stan', line 2.*'gone\.stan' was not found"),
        ({"m.stan": "#include a", "a": "#include m.stan"}, "includes itself"),
        (
            {"m.stan": "#include 0"} | {str(i): f"#include {i + 1}\n" * 2 for i in range(40)} | {"40": ""},
            "limit",
        ),
        ({"m.stan": "model { target += " + "(" * 10**5}, "limit"),
        ({"m.stan": "model { /* open"}, r"m\.stan"),
        ({"m.stan": "parameters { real é; }"}, r"m\.stan', line 1"),
        ({"m.stan": "// nothing"}, "is empty"),
        ({"m.json": "{}"}, "looks like data"),
        ({"m_model.so": "text"}, "Cannot load"),
    ],
)
def test_faults_in_a_program_name_the_real_file_and_line(tmp_path, monkeypatch, files, message):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(ModelError, match=message):
        Model(write(tmp_path, files))


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.integers(0, 520), st.integers(0, 12), st.text('{}[]()<>;,"/*#x1 \né', max_size=3))
def test_a_damaged_program_loads_or_gives_an_error(start, length, piece):
    code = (CASES / "layout" / "model.stan").read_text()
    try:
        model = load(code[:start] + piece + code[start + length :], CASES / "layout" / "data.json")
    except (ModelError, DataError) as error:
        assert "model.stan" in str(error) or "data.json" in str(error)
    else:
        assert model.dimension > 0


@pytest.mark.parametrize(("size", "cause"), [(2**31 - 1, "limit"), (-1, "negative")])
def test_impossible_sizes_are_refused_before_loading(size, cause):
    with pytest.raises(DataError, match=f"'x'.*{cause}"):
        load("data { int N; } parameters { vector[N] x; }", {"N": size})


def test_a_limit_of_stanli_is_not_blamed_on_the_data():
    with pytest.raises(ModelError, match="--backend cpp"):
        load("parameters { real x; } model { target += x" + " + x" * 600 + "; }")


def test_a_bad_index_that_stanli_finds_on_loading_is_called_one():
    with pytest.raises(ModelError, match="bad index or size"):
        load("parameters { vector[2] x; } model { x[3] ~ std_normal(); }")


@pytest.mark.parametrize("generated", ["", "{ vector[poisson_rng(2)] v; print(3); }"])
def test_transformed_data_prints_once_and_loading_prints_nothing_else(generated, capfd):
    code = f"""transformed data {{ print(1); }} parameters {{ real x; }} model {{ print(2); }}
               generated quantities {{ real y = x; {generated} }}"""
    target = StanTarget(load(code))
    handles = [target.open() for _ in range(3)]
    assert capfd.readouterr() == ("", "1\n")
    with ThreadPoolExecutor(1) as thread:
        thread.submit(evaluate, handles[2], [0]).result()
    assert capfd.readouterr() == ("", "2\n")


def test_random_transformed_data_are_shared():
    model = load(
        "transformed data { real c = normal_rng(0, 1); } parameters { real x; } model { x ~ normal(c, 1); }"
    )
    first, second = StanTarget(model).open(), StanTarget(model).open()
    assert evaluate(first, [0])[0] == evaluate(second, [0])[0] == model.bridgestan().log_density(np.zeros(1))


def test_programs_load_on_many_threads_at_once():
    with ThreadPoolExecutor(4) as threads:
        models = list(threads.map(load, [f"parameters {{ vector[{n}] x; }}" for n in range(24)]))
    assert [model.dimension for model in models] == list(range(24))


def test_a_pickle_needs_no_files(tmp_path):
    folder = shutil.copytree(CASES / "include_stale", tmp_path / "copy")
    model = Model(folder / "model.stan", folder / "data.json")
    pickled = pickle.dumps(StanTarget(model))
    shutil.rmtree(folder)
    copy = pickle.loads(pickled).model
    assert copy.fingerprint == model.fingerprint == load(model.code, model.data_json).fingerprint
    assert named_outputs(copy, [0])["used"] == 5


def test_a_bridgestan_model_keeps_its_data_and_seed_and_says_what_is_unknown():
    code = """data { real m; } transformed data { real c = normal_rng(m, 1); } parameters { real x; }
              model { x ~ normal(c, 1); } generated quantities { array[2] int k = {1, 2}; }"""
    theirs = stanli.bridgestan_model(stan_code=code, data={"m": 3}, seed=7)
    model = pickle.loads(pickle.dumps(Model(theirs)))
    assert evaluate(StanTarget(model).open(), [0.5])[0] == theirs.log_density(np.array([0.5]))
    assert [(v.name, v.kind, v.shape) for v in model.variables] == [("x", "real", ()), ("k", "real", (2,))]
    assert "integer outputs are stored as reals" in model.notes[0]
    with pytest.raises(OptionError, match="already holds"):
        Model(theirs, {"m": 1})
    with pytest.raises(OptionError, match="already built"):
        Model(theirs, backend="cpp")


@pytest.mark.parametrize("block", ["complex z = x;", "tuple(real, int) t = (x, 1);"])
@pytest.mark.parametrize("open_handles", [0, 1])
def test_a_bridgestan_model_whose_outputs_stanli_mangles_is_refused(block, open_handles):
    _in_use = [StanTarget(Model.from_source(NORMAL, {}, "other")).open() for _ in range(open_handles)]
    theirs = stanli.bridgestan_model(stan_code=f"{NORMAL} generated quantities {{ {block} }}")
    with pytest.raises(ModelError, match="would lose"):
        Model(theirs)


def test_shipped_data_come_from_their_generator():
    for name, data in runpy.run_path(str(MODELS / "simulate.py"))["DATA"].items():
        assert json.loads((MODELS / f"{name}.json").read_text()) == data


def test_the_probit_program_is_the_truncated_gaussian_that_it_claims():
    model = Model(MODELS / "probit.stan", MODELS / "probit.json")
    data = json.loads(model.data_json)
    x, y = np.array(data["X"]), np.array(data["y"])
    point = np.random.default_rng(1).normal(size=model.dimension)
    draw, latent = named_outputs(model, point), np.empty(len(y))
    latent[y == 1], latent[y == 0] = draw["z_positive"], draw["z_negative"]
    residuals = np.r_[draw["alpha"] / 2.5, draw["beta"] / 1.5, latent - draw["alpha"] - x @ draw["beta"]]
    assert ((latent > 0) == y).all()
    expected = -residuals @ residuals / 2 + point[3:].sum()
    assert evaluate(StanTarget(model).open(), point)[0] == pytest.approx(expected)
