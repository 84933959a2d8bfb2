import json
import os
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse
from stan_programs import CASES, load, named_outputs

from stanbounce import DataError, Model
from stanbounce.stan.data import reading as values
from stanbounce.stan.data.binding import clean_data, clean_undeclared
from stanbounce.stan.data.reading import read_values
from stanbounce.stan.file_text import read_text
from stanbounce.stan.program.reader import Outline
from stanbounce.stan.sizes import Sizes

FOLDER = CASES / "data_types"
CLEAN = json.loads((FOLDER / "data.json").read_text())
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def clean(declarations, data):
    sizes = Sizes(Outline(f"data {{ {declarations} }}"))
    return json.loads(clean_data(read_values(data, "data", DataError), sizes))


def from_text(folder, declarations, text, name="data.R"):
    (folder / name).write_text(text)
    return clean(declarations, folder / name)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "cp932"],
)
@pytest.mark.parametrize("name", ["DATA.JSON", "data.r", "data.txt"])
def test_every_encoding_gives_the_same_data(tmp_path, name, encoding, newline):
    remark = "表" if encoding == "cp932" else "été"  # The first ends in the byte of a backslash.
    if name == "DATA.JSON":
        text = json.dumps({"remark": remark, **CLEAN}, indent=1, ensure_ascii=False)
    else:
        text = f'# {remark}\nremark <- "{remark}"\n' + (FOLDER / "data.R").read_text()
    (tmp_path / name).write_bytes(text.replace("\n", newline).encode(encoding))
    assert json.loads(Model(FOLDER / "model.stan", tmp_path / name).data_json) == CLEAN


@pytest.mark.parametrize(
    ("declaration", "value", "expected"),
    [
        ("int x;", np.uint8(3), 3),
        ("int x;", [8], 8),
        ("real x;", Decimal("0.5"), 0.5),
        ("real x;", 10**30, 1e30),
        ("array[1] int x;", 3, [3]),
        ("array[2] int x;", range(2), [0, 1]),
        ("array[2] int x;", pd.Series([True, False], dtype="boolean"), [1, 0]),
        ("array[2] int x;", pd.Series([7, 5], index=[1, 0], dtype="category"), [7, 5]),
        ("vector[3] x;", (np.nan, "-infinity", np.inf), ["NaN", "-Inf", "Inf"]),
        ("vector[2] x;", pd.Series([1.0, np.nan]), [1, "NaN"]),
        ("matrix[2, 2] x;", pd.DataFrame({"a": [1, 2], "b": [True, False]}), [[1, 1], [2, 0]]),
        ("matrix[2, 2] x;", pd.Series([[1, 2], [3, 4]]), [[1, 2], [3, 4]]),
        ("matrix[1, 2] x;", sparse.csr_array([[0, 2]]), [[0, 2]]),
        ("matrix[0, 3] x;", [], []),
        ("complex_vector[2] x;", [1, 2 + 1j], [[1, 0], [2, 1]]),
        ("complex_vector[2] x;", [[1, 2], [3, 4]], [[1, 2], [3, 4]]),
        ("array[1] tuple(int, vector[2]) x;", [(1.0, np.ones(2))], [{"1": 1, "2": [1, 1]}]),
    ],
)
def test_values_as_people_hold_them(declaration, value, expected):
    assert clean(declaration, {"x": value, "unused": object(), 7: "text"}) == {"x": expected}


@pytest.mark.parametrize(
    ("declaration", "value", "cause"),
    [
        ("int x;", 8.5, "8.5, but it must be an integer"),
        ("int x;", "8", "the text '8'"),
        ("int x;", 2**31, "outside Stan's int"),
        ("int x;", np.inf, "outside Stan's int"),
        ("real x;", None, "missing"),
        ("real x;", 10**400, "does not fit"),
        ("real x;", Decimal("1e400"), "does not fit"),
        ("real x;", 1j, "complex"),
        ("real x;", {"a": 1}, "an object with keys"),
        ("real x;", [], "a single number"),
        ("vector[2] x;", 1, "a single number, but is declared as of length 2"),
        ("vector[2] x;", {1, 2}, "of type set"),
        ("vector[2] x;", [1, "NA"], r"element \[2\] is missing"),
        ("vector[2] x;", pd.array([1.5, pd.NA]), r"element \[2\] is missing"),
        ("vector[2] x;", pd.Series([1, pd.NA], dtype="Int64"), r"element \[2\] is missing"),
        ("vector[2] x;", np.ma.array([1, 2], mask=[0, 1]), r"element \[2\] is missing"),
        ("vector[2] x;", pd.date_range("2020", periods=2), "not numbers"),
        ("array[2] int x;", pd.Series(["a", "b"], dtype="category"), "the text 'a'"),
        ("matrix[2, 2] x;", [[1, 2], [3]], "different lengths"),
        ("matrix[2, 3] x;", np.ones((3, 2)), "transposed"),
        ("matrix[1, 3] x;", np.ones((3, 1)), "transposed"),
        ("matrix[2, 3] x;", np.ones(6), "of length 6"),
        ("vector[2] x;", np.broadcast_to(0.0, (10**6, 10**6)), "limit"),
        ("vector[2] x;", range(10**12), "limit"),
        ("tuple(int, real) x;", (1, 2, 3), "tuple of 2 parts"),
        ("tuple(int, real) x;", (1.5, 2), "part 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_values_name_the_variable_and_the_cause(declaration, value, cause):
    with pytest.raises(DataError, match=f"Variable 'x' in the data: .*{cause}"):
        clean(declaration, {"x": value})


def test_a_list_that_holds_itself_is_refused():
    endless = []
    endless.append(endless)
    with pytest.raises(DataError, match="nested deeper"):
        clean("real x;", {"x": endless})


@pytest.mark.parametrize(
    "size", ["N + 1", "sum(n)", "n[2] + 1", "(size(n) * 3) %/% 2", "three()", "rows(v) + 1"]
)
def test_shapes_are_checked_whatever_the_size_expression(size):
    code = f"""functions {{ int three() {{ return 3; }} }}
               data {{ int N; array[N] int n; simplex[N] v; matrix[N, {size}] x; }}"""
    data = {"N": 2, "n": [1, 2], "v": [0.5, 0.5]}
    assert json.loads(load(code, data | {"x": np.ones((2, 3))}).data_json)["x"] == [[1] * 3] * 2
    with pytest.raises(DataError, match="transposed"):
        load(code, data | {"x": np.ones((3, 2))})


def test_missing_data_are_refused_even_if_unused_unless_they_are_empty():
    code = "data { int N; vector[N] weight; }"
    assert load(code, {"N": 0}).data_json == '{"N":0,"weight":[]}'
    with pytest.raises(DataError, match=r"'weight', which is missing.*'Weight'"):
        load(code, {"N": 1, "Weight": [1]})


@pytest.mark.parametrize(
    ("declaration", "value"),
    [("int<lower=0>", -1), ("vector<upper=1>[2]", [0, 2]), ("simplex[2]", [1, 1]), ("cov_matrix[1]", [[-1]])],
)
def test_constraints_on_data_are_enforced(tmp_path, declaration, value):
    (tmp_path / "d.json").write_text(json.dumps({"amount": value}))
    with pytest.raises(DataError, match=r"d\.json.*amount"):
        load(f"data {{ {declaration} amount; }}", tmp_path / "d.json")


@pytest.mark.parametrize(
    ("declaration", "text", "expected"),
    [
        ("matrix[2, 3] x;", "x <- structure(c(1,2,3,4,5,6), .Dim = c(2L, 3L))", [[1, 3, 5], [2, 4, 6]]),
        (
            "matrix[2, 3] x;",
            '"x" <-\nstructure(1:6, dim = 2:3, dimnames = list(NULL, c("a")))',
            [[1, 3, 5], [2, 4, 6]],
        ),
        (
            "matrix[2, 2] x;",
            "x <- structure(list(a = 1:2, b = 3:4), row.names = c(NA, -2L))",
            [[1, 3], [2, 4]],
        ),
        ("array[3] int x;", "`x` = 1:-1; y <- factor(z)", [1, 0, -1]),
        ("array[3] int x;", "x <- c(a = TRUE, b = F, # remark\n 1e+05L)", [1, 0, 100000]),
        ("vector[4] x;", "x <- c(-Inf, NaN, .5, 0x1.8p+1)", ["-Inf", "NaN", 0.5, 3]),
        ("vector[0] x;", "x <- integer(0)", []),
        ("matrix[0, 2] x;", "x <- structure(numeric(0), .Dim = c(0, 2))", []),
        ("complex x;", "x <- 3-8i", [3, -8]),
        ("tuple(int, real) x;", "x <- list(4L, 0.25)", {"1": 4, "2": 0.25}),
        ("vector[3] x;", '{"x": [Inf, -Inf, NaN], "y": "Inf [["}', ["Inf", "-Inf", "NaN"]),
        ("int x;", '{"x": 1, "x": 1.0, "y": 1, "y": 2}', 1),
        ("vector[2] x;", '{"x": [-NaN, 1e-400], "y": 1e400}', ["NaN", 0]),
        ("real x;", '{"x": 123456789012345678901234567890}', 1.2345678901234568e29),
        ("int x;", "K <- 2 x <- 3 A <- c(1, 2) B <- 1:2", 3),
    ],
)
def test_file_syntax(tmp_path, declaration, text, expected):
    assert from_text(tmp_path, declaration, text) == {"x": expected}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x <- c(1, NA)", r"element \[2\] is missing"),
        ("x <- c(1, 2\ny <- 3", "line 2, in 'x'"),
        ("x <- c(1, 1e400)", "too large"),
        ("x <- -1e400", "too large"),
        ('{"x": [1, -1e400]}', r"element \[2\] does not fit"),
        ("x <- 1 000", "line 1"),
        ("x <- 1,5", "line 1"),
        ("x <- rnorm(2)", "is not run"),
        ('x <- structure(1:2, levels = c("5", "9"), class = "factor")', "factor"),
        ("x <- structure(1:3, .Dim = 2)", "do not fill"),
        ("x <- 1:2\nx <- 2:3", "more than once"),
        ("x <- 1:99999999999", "limit"),
        ("x <- " + "c(" * 10**5, "limit"),
        ('{"x": [1, 2], "x": [2, 3]}', "more than once"),
        ('{"x": [1,\n 2,]}', "line 2"),
        ('{"x": ' + "[" * 10**5, "limit"),
        ('{"x": ' + "1" * 10**5 + "}", "digits"),
        ('{"x": [1, 2], // two\n}', "no comments"),
        ('{"x": [1, 2', "cut short"),
        ("[1, 2]", "one object"),
        ("a,b\n1,2\n", "neither JSON nor"),
        ("", "missing"),
    ],
    ids=lambda text: text[:30],
)
def test_wrong_files_name_the_file_and_the_cause(tmp_path, text, cause):
    with pytest.raises(DataError, match=cause) as raised:
        from_text(tmp_path, "vector[2] x;", text)
    assert "data.R" in str(raised.value)


def test_files_that_cannot_be_read(tmp_path, monkeypatch):
    (tmp_path / "d.rds").write_bytes(b"\x1f\x8b\x08\0\0\0\0\0\x03")
    (tmp_path / "large.json").touch()
    os.truncate(tmp_path / "large.json", 2**20 + 1)
    monkeypatch.setattr(values, "MAX_DATA_BYTES", 2**20)
    causes = {"d.rds": "write_stan_json", "none.json": "does not exist", ".": "folder", "large.json": "limit"}
    for name, cause in causes.items():
        with pytest.raises(DataError, match=cause):
            clean("", tmp_path / name)
    with pytest.raises(DataError, match="mapping"):
        clean("", [1, 2])


def test_data_for_unknown_declarations_suit_both_int_and_real():
    given = {"N": 2.0, "y": [0.5, 1], "pair": (1, 2.5), "label": "a"}
    text, left_out = clean_undeclared(read_values(given, "data", DataError))
    assert text == '{"N":2,"pair":{"1":1,"2":2.5},"y":[0.5,1.0]}'
    assert list(left_out) == ["label"]


@settings(seeded, max_examples=300)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False) | st.floats(-2e-4, 2e-4) | st.floats(9, 11)))
def test_numbers_are_spelled_as_in_stored_runs(numbers):
    numbers += [1e-5, 1e-4, 10.00001, 1e15, 1e16, -0.0]
    data = {"x": numbers, "y": [[x, 1.0] for x in numbers], "z": numbers[0], "empty": [[], []]}
    sizes = Sizes(Outline("data { int N; vector[N] x; matrix[N, 2] y; real z; matrix[2, 0] empty; }"))
    data = {"N": len(numbers)} | data
    assert clean_data(read_values(data, "data", DataError), sizes) == json.dumps(data, separators=(",", ":"))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-be", "utf-32-le"])
def test_short_texts_keep_their_letters(tmp_path, encoding):
    for text in ("Zoë,1\n", 'São µg "é\\"" 2', "Ångström “a” €3"):
        (tmp_path / "file").write_bytes(text.encode(encoding))
        assert read_text(tmp_path / "file", 100, DataError) == text


def test_a_wide_file_that_was_cut_inside_a_character_is_refused(tmp_path):
    (tmp_path / "data.R").write_bytes("x <- 12".encode("utf-16")[:-1])
    with pytest.raises(DataError, match="not valid utf-16"):
        clean("int x;", tmp_path / "data.R")


@st.composite
def typed_arrays(draw):
    element = draw(st.sampled_from(["int", "real", "vector", "row_vector", "matrix"]))
    inner = {"int": 0, "real": 0, "matrix": 2}.get(element, 1)
    shape = draw(arrays.array_shapes(min_dims=inner, max_dims=inner + 2, min_side=0, max_side=3))
    outer, sizes = shape[: len(shape) - inner], shape[len(shape) - inner :]
    declaration = (f"array{list(outer)} " if outer else "") + element + (str(list(sizes)) if sizes else "")
    return declaration, draw(arrays.arrays(np.int32 if element == "int" else np.float64, shape))


def as_rdump(array):
    numbers = ", ".join(
        repr(x).replace("inf", "Inf").replace("nan", "NaN") for x in array.ravel("F").tolist()
    )
    return f"x <- structure(c({numbers}), .Dim = c{array.shape})".replace(",)", ")")


@seeded
@given(typed_arrays())
def test_any_shape_goes_through_stan_unchanged(tmp_path_factory, case):
    declaration, array = case
    code = f"data {{ {declaration} x; }} generated quantities {{ {declaration} y = x; }}"
    folder = tmp_path_factory.mktemp("shapes")
    (folder / "d.json").write_text(json.dumps({"x": array.tolist()}))
    (folder / "d.R").write_text(as_rdump(array))
    for data in ({"x": array}, {"x": array.copy("F")}, folder / "d.json", folder / "d.R"):
        model = load(code, data)
        assert model.variables[0].kind == ("int" if array.dtype.kind == "i" else "real")
        assert model.variables[0].shape == array.shape
        np.testing.assert_array_equal(named_outputs(model)["y"], array)


SAMPLES = [
    b'{"N": 2, "x": [[1.5, -2], [3e1, "NaN"]], "pair": {"1": 1, "2": [0, 1]}}',
    b'N <- 2L\n"x" <- structure(c(1.5, -2, 3:4), .Dim = c(2, 2))\npair <- list(1, 0+1i)\ne <- integer(0)\n',
]
PIECES = st.one_of(
    st.binary(max_size=3), st.sampled_from(b'( ) [ ] { } " , : c( NA 1e999 - list() \\ 0x'.split())
)


@settings(seeded, max_examples=600)
@given(
    st.sampled_from(SAMPLES), st.lists(st.tuples(st.integers(0, 99), st.integers(0, 4), PIECES), max_size=3)
)
def test_damaged_files_give_data_or_an_error_that_names_them(tmp_path_factory, content, damage):
    path = tmp_path_factory.getbasetemp() / "damaged.txt"
    for start, length, piece in damage:
        content = content[:start] + piece + content[start + length :]
    path.write_bytes(content)
    try:
        data = clean("int N; matrix[N, 2] x; tuple(int, complex) pair;", path)
    except DataError as error:
        assert damage and path.name in str(error)
    else:
        assert len(data["x"]) == data["N"]


@settings(seeded, max_examples=300)
@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3) | st.complex_numbers(),
        lambda inner: (
            st.lists(inner, max_size=2) | st.tuples(inner, inner) | st.dictionaries(st.just("1"), inner)
        ),
        max_leaves=6,
    ),
    st.sampled_from(["int", "vector[2]", "array[2, 1] complex", "array[2] tuple(real, int)"]),
)
def test_any_python_value_gives_data_or_an_error_that_names_it(value, declaration):
    try:
        assert list(clean(f"{declaration} x;", {"x": value})) == ["x"]
    except DataError as error:
        assert "'x'" in str(error)
