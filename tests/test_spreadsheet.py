import pytest

from torch_rmc._cli.spreadsheet import read_states

PAIRS = [[1.5, -20.0], [1234.25, 0.5]]


def read(tmp_path, content, dim, decimal=None):
    path = tmp_path / "states.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_states(path, dim, decimal)


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-20\n1234.25,0.5",
        "\ufeff1.5,-20\r\n1234.25,0.5\r\n",
        "price\tstock\r\n1.5\t-20\r\n1234.25\t0.5\r\n".encode("utf-16"),
        "1.5,-20\n1234.25,0.5".encode("utf-16-be"),
        "Größe;Stück\n1,5;-20\n1.234,25;0,5\n".encode("cp1252"),
        "2026 plan, by site\n\nx0;x1\n1,5;\u221220\n;\n1\u00a0234,25;5E-1\n\n",
        'sep=,\nPlan,\n"a","b"\n"1.5", -20,\n,\n"1,234.25",.5,\n',
        '"1,5",-20\r"1234,25","0,5"',
        ";x;y\n;1,5;-20\n;1234,25;0,5",
        "# saved by NumPy\n1.5e0  -20\n1234.25 0.5",
    ],
)
def test_spreadsheet_forms_read_alike(tmp_path, content):
    assert read(tmp_path, content, 2) == PAIRS


@pytest.mark.parametrize(
    "content", ["x\n5,5\n7,25", "5,5\n7,25\n3", '"5,5"\n"7,25"', "5.5,\n7.25,"]
)
def test_one_column(tmp_path, content):
    assert read(tmp_path, content, 1)[:2] == [[5.5], [7.25]]


@pytest.mark.parametrize(
    ("content", "dim", "message"),
    [
        ("5,5\n7,25", 1, "line 1: '5,5' is either two columns.*--decimal comma"),
        ("1.234;5", 2, "line 1: '1.234' may have a decimal or a thousands mark"),
        ("a,b\n1,2\n\n3", 2, "line 4: got 1 column"),
        ("x\nabout 5.5\n7", 1, "line 2: got 'about 5.5'"),
        ("a,b\n1.5,2.5", 1, "line 2: got 2 columns"),
        ("a,b\n1,2\n,3", 2, "line 3: got an empty cell"),
        ("x\n5o\n7", 1, "line 2: got '5o'"),
        ("nan\n7", 1, "line 1: got 'nan'"),
        ("1,#N/A\n7,1", 2, "line 1: got '#N/A'"),
        ("1\n2\ntotal", 1, "line 3: got 'total'"),
        ("1,5;2.5", 2, "line 1: got '2.5'"),
        ("x\n", 1, "holds no states"),
        (b"PK\x03\x04", 1, "workbook"),
    ],
)
def test_doubtful_files_name_the_line_and_the_cause(tmp_path, content, dim, message):
    with pytest.raises(ValueError, match=f"states.csv.*{message}"):
        read(tmp_path, content, dim)


def test_the_decimal_option_settles_doubt(tmp_path):
    assert read(tmp_path, "5,5\n7,25", 1, "comma") == [[5.5], [7.25]]
    assert read(tmp_path, "1.234;5", 2, "comma") == [[1234, 5]]
    assert read(tmp_path, "1.234;5", 2, "point") == [[1.234, 5]]
