import io

import numpy as np
import pandas as pd
import pytest

from stanbounce import DataError
from stanbounce.gibbs.phylogenetic.newick import read_tree
from stanbounce.gibbs.phylogenetic.traits import read_traits

TAXA = ("Pan_paniscus", "Müller", "NA")
TABLE = "taxon,winged,mass\nNA,1,-0.25\nPan paniscus,,1.5\nMüller,0,\n"
VALUES = [[np.nan, 1.5], [0, np.nan], [1, -0.25]]


def saved(folder, content):
    (path := folder / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.encode("cp1252"),
        TABLE.replace(",", ";").replace(".", ","),
        "sep=;\n" + TABLE.replace(",", ";").replace(".", ",").replace("mass", "mass, kg"),
        "Traits as of May\n,,\n" + TABLE.replace("\n", "\n\n,,\n"),
        TABLE.replace("\n", ",,\n"),
        TABLE.replace(",,", ",NA,").replace(",\n", ", #N/A \n"),
        TABLE.replace(",1,", ",TRUE,").replace(",0,", ",false,"),
        TABLE.replace("-0.25", '"-0,25"').replace("1.5", '"1,5"'),
        TABLE.removeprefix("taxon,"),
        TABLE.removeprefix("taxon"),
    ],
)
def test_a_table_however_it_was_saved(tmp_path, content):
    traits = read_traits(saved(tmp_path, content), TAXA)
    np.testing.assert_array_equal(traits.values, VALUES)
    assert (traits.names[0], traits.binary.tolist()) == ("winged", [True, False])


def test_data_frames():
    frame = pd.read_csv(io.StringIO(TABLE), keep_default_na=False, na_values="")
    for form in (
        frame,
        frame.set_index("taxon"),
        frame.convert_dtypes(),
        frame.astype({"winged": "boolean"}),
    ):
        np.testing.assert_array_equal(read_traits(form, TAXA).values, VALUES)


def test_another_code_for_a_binary_trait_is_noted(tmp_path):
    table = TABLE.replace(",0,", ",2,7")
    (note,) = read_traits(saved(tmp_path, table), TAXA).notes()
    assert "'winged' has only the values 1 and 2" in note


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace("Müller", "Miller"), "no tip: 'Miller'. Tips with no row: 'Müller'"),
        (TABLE + "NA,0,1\n", "line 2 and line 5 are both for 'NA'"),
        (TABLE.replace("1.5", "heavy"), "line 3 has 'heavy' for 'mass'"),
        (TABLE.replace("1.5", "inf"), "line 3 has 'inf'"),
        (TABLE.replace("1.5", "1,5"), "line 3 has 4 cells"),
        (TABLE.replace("1.5", '"1,500"'), "has both"),
        (TABLE.replace("1.5", '"1,500"').replace("-0.25", "900"), "decimal or thousands"),
        (TABLE.replace("1.5", "").replace("-0.25", ""), "'mass' .* never observed"),
        ("winged,taxon,mass\n1,NA,2\n0,Pan paniscus,3\n0,Müller,4\n", "taxon names are in column 2"),
        ("winged;mass;taxon\n1;2;NA\n;3;Pan paniscus\n0;4;Müller\n", "taxon names are in column 3"),
        (TABLE.replace("mass\n", "mass\n,0/1,kg\n"), r"line 2 looks like a row of units.*'kg'"),
        (TABLE.replace("mass\n", "mass\nunits,,kg\n"), "line 2 looks like a row of units"),
        (TABLE.partition("\n")[2], "needs a header"),
        ("taxon,a\nNA,1\n", "at least two traits"),
        ("", "must have a header"),
    ],
)
def test_bad_tables(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read_traits(saved(tmp_path, content), TAXA)


def test_newick_with_quotes_comments_and_support_values(tmp_path):
    plain = read_tree(saved(tmp_path, "((a:1,b:2):1,c:3);"))
    dressed = read_tree(
        saved(tmp_path, "\ufeff[&R] (('A, x':1e1,\r\n a_y:20[&rate=2])95:10,A:30)root:0.0\r\n")
    )
    assert dressed.taxa == ("A, x", "a_y", "A")
    np.testing.assert_allclose(dressed.branches.lengths, plain.branches.lengths)


def test_a_deep_tree(tmp_path):
    ladder = "(" * 2000 + "t:1" + "".join(f",t{tip}:1):1" for tip in range(2000)) + ";"
    assert len(read_tree(saved(tmp_path, ladder)).taxa) == 2001


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("((a:1,b:1):1,c:1;", "not a Newick file"),
        ("(a:1,b:x);", "not a Newick file"),
        ("(a:1,b:1);(a:1,b:1);", "has 2"),
        ("(a:1,b);", "'b' has none"),
        ("(a:1,b:-1);", "'b' has -1"),
        ("(a:1,a:1);", "more than one tip named 'a'"),
        ("(a:1,:1);", "a name for each"),
        ("(a:0,b:0);", "length zero"),
        ("((c:1,a:0,b:0):1,d:1);", "between the tips 'a' and 'b'"),
        ("#NEXUS\n", "NEXUS"),
        ("", "tree|Newick"),
    ],
)
def test_bad_trees(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read_tree(saved(tmp_path, content))
