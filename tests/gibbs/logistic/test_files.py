import numpy as np
import pytest
from scipy import io, sparse

from stanbounce import DataError
from stanbounce.gibbs.logistic.files import read_regression

X, y = np.array([[0.5, 1], [-2, 0], [0, 1]]), [1, 0, 0]
PLAIN = "dose,bled,old\n0.5,1,1\n-2,0,0\n0,0,1\n"


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "cases.csv").write_bytes(text.encode(encoding))
    return read_regression(tmp_path / "cases.csv", "bled", **options)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (PLAIN, {}),
        (PLAIN.replace("\n", ",,\r\n"), {"encoding": "utf-16"}),
        ("Trial 7;;\n;;\ndose;bled;old\n0,5;TRUE;1\n-2;FALSE;0\n\n0;FALSE;1\n", {"encoding": "utf-8-sig"}),
        ('"","dose","bled","old"\n"1",0.5,1,1\n"2",-2,0,0\n"3",0,0,1\n', {}),
        ("dose\tbled\told\n1\t0.5\t1\t1\n2\t-2\t0\t0\n3\t0\t0\t1\n", {}),
        ("name,dose,bled,old\nZoë,0.5,1,1\n,-2,0,0\nAl,0,0,1\n", {"ignore": ["name"], "encoding": "cp1252"}),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, options):
    for found, expected in zip(read(tmp_path, text, **options), (X, y), strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(("name", "write"), [("X.mtx", io.mmwrite), ("X.npz", sparse.save_npz)])
def test_a_sparse_matrix_stays_sparse(tmp_path, name, write):
    write(path := tmp_path / name, sparse.csr_array(X))
    found, outcomes = read(tmp_path, "bled\n1\n0\n0\n", matrix=path)
    assert (found.toarray().tolist(), outcomes.tolist()) == (X.tolist(), y)
    with pytest.raises(DataError, match=r"has 3 rows, and .* has 2"):
        read(tmp_path, "bled\n1\n0\n", matrix=path)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(DataError, match="Cannot read"):
        read(tmp_path, PLAIN, matrix=path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column 'bled'"),
        (PLAIN.replace("bled", "Bled"), "Did you mean 'Bled'"),
        (PLAIN.replace("old", "dose"), "two columns named 'dose'"),
        (PLAIN.replace("-2", "NA"), "line 3 has no value for 'dose'"),
        (PLAIN.replace("-2", "high"), "line 3 has 'high' for 'dose'"),
        (PLAIN.replace("-2,0", "-2,2"), "line 3 has '2' for 'bled'"),
        (PLAIN.replace("-2,", ""), "line 3 has 2 cells"),
        ("bled,,old\n1,3,1\n", "no heading"),
        ("dose;bled\n1.234;1\n", "decimal or thousands"),
        ("bled\n1\n0\n", "no predictors"),
        ("dose,bled\n", "no rows"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, text)
