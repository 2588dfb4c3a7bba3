import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from connectofilter.io.labels.lut import read_lut
from connectofilter.io.tables import read_table, write_table
from connectofilter.io.text import parse_numbers
from connectofilter.io.weights import read_matrix, read_weights, write_matrix, write_weights
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import collect_warnings

CLEAN = "onset\tduration\ttrial_type\n0.5\t2\tface\n12.25\tn/a\tcafé\n"
quick = settings(derandomize=True, deadline=None, max_examples=150, database=None)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.txt"

    def write(content=""):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\t", ","),
        CLEAN.replace("\t", " , "),
        CLEAN.replace("\t", "   "),
        CLEAN.replace("\t", ";").replace(".", ","),
        CLEAN.replace(".", ","),
        "sep=;\n" + CLEAN.replace("\t", ";"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", "\r"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace("onset", "ONSET").replace("trial_type", "Trial Type"),
        CLEAN.replace("\n", "\n\t\t\n\n"),
        CLEAN.replace("\n", "\t\n"),
        "Run 1, pilot study, second day\n\n" + CLEAN,
        "Run 1,,\n" + CLEAN.replace("\t", ","),
        "# made by a script\n" + CLEAN,
        CLEAN.replace("face", '"face"').rstrip(),
    ],
)
@pytest.mark.parametrize("required", [(), ("onset", "duration")])
def test_tables_as_people_save_them(file, content, required):
    table = read_table(file(content), required)
    assert table.numbers("onset").tolist() == [0.5, 12.25]
    np.testing.assert_array_equal(table.numbers("duration"), [2, np.nan])
    assert table.text("trial_type") == ["face", "café"]


def test_a_guessed_encoding_is_said_and_spares_valid_text(file):
    with collect_warnings() as notes:
        table = read_table(file("name\ncafé\n".encode() + "Zoë\n".encode("cp1252")))
    assert table.text("name") == ["café", "Zoë"]
    assert "Windows-1252" in notes[0]


def test_one_column_keeps_its_spaces_and_commas(file):
    table = read_table(file("label\nhappy face\nhouse, old\n"), ["label"])
    assert table.text("label") == ["happy face", "house, old"]


def test_tables_in_memory():
    for source in {"a": [1.5, None]}, pd.DataFrame({"a": [1.5, None]}):
        np.testing.assert_array_equal(read_table(source).numbers("A"), [1.5, np.nan])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("start\tend\n1\t2\n", "no column 'onset'.*start, end"),
        ("onset\tx\n1\t2\nsoon\t2\n", "line 3 has 'soon'"),
        ("onset\tx\n1,200\t2\n", "decimals or thousands"),
        ("onset\tx\n1,5\t2\n2.5\t2\n", "line 2 has '1,5'"),
        ("onset,x\n1,2\n1,5,2\n", "line 3 has 3 cells"),
        ("x onset y\n1 2 3\n1 3\n", "line 3 has 2 cells"),
        ("onset\tonset\n1\t2\n", "two columns"),
        ('onset\tx\n1\t"a\n2\tb\n', "not closed"),
        (b"PK\x03\x04\x14\x00", "spreadsheet"),
    ],
)
def test_table_refusals(file, content, message):
    with pytest.raises(InputError, match=message):
        read_table(file(content), ["onset"]).numbers("onset")


@quick
@given(st.lists(st.text("ab é=+-@'\",;#1\\<", min_size=1).map(str.strip).filter(bool), min_size=1))
def test_names_come_back_and_are_never_formulas(file, names):
    write_table(path := file(), {"name": names, "row": range(len(names))})
    assert read_table(path).text("name") == names
    with open(path, newline="", encoding="utf-8") as stream:
        cells = [row[0] for row in csv.reader(stream, delimiter="\t")]
    assert all(cell[0] not in "=+-@" or cell[1:].isdigit() for cell in cells)


def test_a_row_stays_one_line(file):
    write_table(path := file(), {"name": ["a\tb\nc"], "x": np.array([np.nan]), "y": [-1.5]})
    assert path.read_text() == "name\tx\ty\na b c\tn/a\t-1.5\n"


@quick
@given(st.one_of(st.binary(max_size=40), st.text('01.,;e-\t\n "#%|naindex', max_size=40)))
def test_any_content_is_read_or_refused(file, content):
    for read in read_table, read_lut, read_weights, read_matrix:
        try:
            assert read(file(content)) is not None
        except InputError as error:
            assert "table.txt" in str(error)


@quick
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e20, 1e20)),
    st.sampled_from([" ", "\t", ",", ", ", ";", " ; "]),
    st.sampled_from(["", "# 1 2 3\n", "Exported values\n\n"]),
)
def test_numbers_in_any_layout(matrix, separator, title):
    text = title + "\n".join(separator.join(f"{x:.17e}" for x in row) for row in matrix)
    np.testing.assert_array_equal(parse_numbers(text, "text"), matrix)
    if ";" in separator and matrix.shape[1] > 1:
        np.testing.assert_array_equal(parse_numbers(text.replace(".", ","), "text"), matrix)


@pytest.mark.parametrize(
    "text", ["# command_history: tcksift2\n0.5 2 0\n", "0.5,2,0", "0,5\n2\n0\n", "weight\n.5\n2\n0"]
)
def test_weights(file, text):
    assert read_weights(file(text), 3).tolist() == [0.5, 2, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2", "2 weights for 3 streamlines"),
        ("1 2 3 4", "4 weights for 3 streamlines"),
        ("", "0 weights for 3"),
        ("1 nan 3", "weight 2 is nan"),
        ("1 2 -3", "weight 3 is -3"),
        ("1\n#DIV/0!\n3", "line 2 holds '#DIV/0!'"),
        ('1.5,"1,200",3', "'1,200'"),
    ],
)
def test_weights_refusals(file, text, message):
    with pytest.raises(InputError, match=message):
        read_weights(file(text), 3)


def test_written_numbers_come_back_exactly(file):
    weights = np.random.default_rng(0).lognormal(0, 9, 70_000).astype(np.float32)
    write_weights(path := file(), weights)
    np.testing.assert_array_equal(np.loadtxt(path, np.float32), weights)
    write_matrix(path, np.array([[0, 12345678901], [12345678901, 0]]))
    assert path.read_text() == "0,12345678901\n12345678901,0\n"


def test_weights_are_written_as_printf_would(file):
    anything = np.random.default_rng(0).integers(1 << 32, size=100_000, dtype="u4").view("f4")
    decades = (10.0 ** np.arange(-45, 39)).astype("f4")
    beside = [np.nextafter(decades, np.float32(side)) for side in (0, np.inf)]
    ties = 0.5 ** np.arange(40, dtype="f4")
    weights = np.concatenate([anything[np.isfinite(anything)], decades, *beside, ties])
    for values in weights, weights[:0], np.float32([0, np.nan, 1.5]), np.array([0.1, 1e300]):
        write_weights(path := file(), values)
        assert path.read_text().splitlines() == [f"{value:.9g}" for value in values.tolist()]


def test_a_matrix_may_have_no_diagonal(tmp_path):
    given = np.array([[np.nan, 2], [2, np.inf]])
    assert read_matrix(given).tolist() == [[0, 2], [2, 0]]
    assert np.isnan(given[0, 0])
    text = pd.DataFrame(np.where(np.eye(3), np.nan, 2)).to_csv(header=False, index=False)
    for content in text, f"```csv\n0{text.rstrip()}0\n```\n":
        (tmp_path / "a.csv").write_text(content)
        np.testing.assert_array_equal(read_matrix(tmp_path / "a.csv"), 2 - 2 * np.eye(3))
