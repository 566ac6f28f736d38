"""The file that `act` reads, and what it writes."""

import csv
import datetime
import io
import json
import re

import openpyxl
import pytest

from torch_rmc._command.main import main
from torch_rmc._command.options import Options
from torch_rmc._command.tables.states import read_states
from torch_rmc._model.names import Names

PAIRS = [[1.5, -20.0], [1234.25, 0.5]]
NAMED = Names(("price", "stock"), 2)


def opened(tmp_path, content, names=NAMED, **options):
    path = tmp_path / "states.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_states(path, names, Options(**options))


def read(tmp_path, content, dim, decimal=None):
    return opened(tmp_path, content, Names(None, dim), decimal=decimal).states.tolist()


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        sheet["A3"].number_format = "0000"
    book.save(content)
    return content.getvalue()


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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_lone_word_keeps_its_letters(tmp_path, encoding):
    western = ["Köln", "Åre", "€12", "°C", "½ l", "Ø12", "É", "à", "niño", "µm"]
    for word in western + ["北京", "Москва", "Łódź", "שלום"] * (encoding != "cp1252"):
        file = opened(tmp_path, f"item,price,stock\n{word},1.5,-20\n".encode(encoding))
        assert file.others == [[word]]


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
        ("a,b\n1,2\n\n3", 2, "line 4: got an empty cell for 'b'"),
        ("x\nabout 5.5\n7", 1, "line 2: got 'about 5.5'"),
        ("a,b\n1.5,2.5", 1, "line 2: got 2 columns"),
        ("a,b\n1,2\n,3", 2, "line 3: got an empty cell"),
        ("x\n5o\n7", 1, "line 2: got '5o'"),
        ("nan\n7", 1, "line 1: got 'nan'"),
        ("1,#N/A\n7,1", 2, "line 1: got '#N/A'"),
        ("1\n2\ntotal", 1, "line 3: got 'total'"),
        ("1,5;2.5", 2, "line 1: got '2.5'"),
        ('x\n2.0\n""\n0.5', 1, "line 3: got an empty cell"),
        ('x\n""\n0.5', 1, "line 2: got an empty cell"),
        ("(-5)\n1", 1, r"line 1: got '\(-5\)'"),
        ("$5%\n1", 1, "line 1: got"),
        ("1\n1e999", 1, "line 2: got '1e999'"),
        ("x\n", 1, "holds no numbers"),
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


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("$1.25", 1.25),
        ("(2.50)", -2.5),
        ("($1,234.50)", -1234.5),
        ("$ (7)", -7),
        ("-£1,250", -1250),
        ("1.234,50 €", 1234.5),
        ("R$ 0,125", 0.125),
        ("CHF 1’234.5", 1234.5),
        ("12,34,567", 1234567),
        ("12.5%", 0.125),
        ("5-", -5),
        (" $ -   ", 0),
        ("'１２", 12),
    ],
)
def test_numbers_are_read_as_they_are_shown(tmp_path, cell, value):
    assert opened(tmp_path, f'price,stock\n"{cell}",1').states.tolist() == [[value, 1]]


@pytest.mark.parametrize(
    "content",
    [
        "item, STOCK ,Price\n007,-20,1.5\nB,0.5,1234.25",
        "Stock\n\nstock;item;price;;\n(20);007;1,5;;\n50%;B;1.234,25;;\n;;;;",
        "price stock item\n1.5 -20 007\n1234.25  0.5 B",
        "item，price，stock\n007，1.5，-20\nB，1234.25，0.5",
        "item\tstock\tprice\r\n007\t-20\t$1.50\r\nB\t.5\t$1,234.25\r\n".encode("utf-16"),
    ],
)
def test_a_header_is_matched_by_name(tmp_path, content):
    found = opened(tmp_path, content)
    assert found.states.tolist() == PAIRS and not found.notes
    assert (found.other_labels, found.others) == (["item"], [["007", "B"]])


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("a,b\n1.5,-20\n1234.25,0.5", "read by position, as price, stock"),
        ("stock,price\nunits,dollars\n-20,1.5\n0.5,1234.25", "line 2 is text"),
        ("# stock price\n-20 1.5\n\n0.5 1234.25", "blank rows between .* line 3"),
        ("stock,price,ort\n-20,1.5,Köln\n0.5,1234.25,".encode("cp1252"), "read as cp1252"),
    ],
)
def test_what_is_assumed_is_said(tmp_path, content, note):
    found = opened(tmp_path, content)
    assert found.states.tolist() == PAIRS
    assert len(found.notes) == 1 and re.search(note, found.notes[0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("price,level\n1,2", "line 1: the header has no column 'stock'"),
        ("price,stock,Stock\n1,2,3", "line 1: the header has 2 columns for 'stock'"),
        ("item,price,stock\nA,1,2\nB,,2", "line 3: got an empty cell for 'price'"),
        ("item,price,stock\nA,,\nB,1,2", "line 2: got an empty cell for 'price'"),
        ("item,price,stock\nA,1", "line 2: got an empty cell for 'stock'"),
        ("price,stock\n1,234.5,2", "line 2: got 3 cells"),
        ('item,price,stock\n"A,1,2\nB,1,2', "line 2: a quotation mark is not closed"),
        ('price,stock\n"1,234",2', "line 2: '1,234' may have a decimal or a thousands mark"),
        (workbook(a=[["price", "stock"], [1, None]]), "line 2: got an empty cell for 'stock'"),
        (workbook(a=[["price", "stock"], [1, datetime.date(2026, 1, 2)]]), "got '2026-01-02'"),
        (workbook(a=[["price", "stock"]], b=[["price", "stock"]]), "--sheet"),
    ],
    ids=lambda own: own if isinstance(own, str) else "workbook",
)
def test_doubtful_named_files(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        opened(tmp_path, content)


def test_the_decimal_mark_is_one_for_the_whole_file(tmp_path):
    found = opened(tmp_path, "price;stock\n1.234;1\n2;2\n3;3\n4,5;4")
    assert found.states[:, 0].tolist() == [1234, 2, 3, 4.5]


def test_a_workbook(tmp_path):
    rows = [["item", "stock", "price"], ["007", "(20)", 1.5], [12, 0.5, "1.234,25"]]
    found = opened(tmp_path, workbook(notes=[["by site"]], plan=rows))
    assert found.states.tolist() == PAIRS and found.others == [["007", "0012"]]
    both = workbook(old=[["price", "stock"], [1, 1]], new=rows)
    assert opened(tmp_path, both, sheet="new").states.tolist() == PAIRS


@pytest.mark.parametrize("last", ["Total,9,12", "Grand total,,12", "Summe:,9,12", "Total east,9,0"])
def test_a_row_of_totals_is_no_state(tmp_path, last):
    found = opened(tmp_path, "item,price,stock\na,1,2\nTotal Care,3,4\nc,5,6\n" + last)
    assert found.states.tolist() == [[1, 2], [3, 4], [5, 6]] and "line 5" in found.notes[0]


def test_a_last_row_that_happens_to_be_a_sum_is_noted(tmp_path):
    rows = "item,price,stock\na,1,2\nb,3,4\nc,5,6\n"
    assert "sum of those above" in opened(tmp_path, rows + "d,9,12").notes[0]
    assert opened(tmp_path, rows + "d,9,13").notes == []


def test_a_workbooks_dates_flags_and_errors(tmp_path):
    day, noon = datetime.date(2026, 1, 2), datetime.datetime(2026, 1, 2, 12)
    rows = [[None, "stock", "code", "price", "day"], [None, -20, 7, 1.5, day], []]
    rows.append([None, 0.5, True, "$1,234.25", noon])
    found = opened(tmp_path, workbook(s=rows))
    assert found.states.tolist() == PAIRS
    assert found.others == [["7", "TRUE"], ["2026-01-02", "2026-01-02 12:00:00"]]
    with pytest.raises(ValueError, match="line 5: got '#N/A' for 'price'"):
        opened(tmp_path, workbook(s=[*rows, [None, 1, None, "#N/A"]]))


@pytest.mark.slow
def test_act_carries_other_columns_as_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert (
        main(
            [
                "solve",
                "forest",
                "--set",
                "steps=5",
                "--out",
                "run",
                "--no-figures",
                "--no-tensorboard",
            ]
        )
        == 0
    )
    texts = ["007", "=1+1", "@x", "-2+3", "-5", 'a "b",\nc', "x;=1", "# 5", "Größe", " padded "]
    with open("states.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([["=id", "Stand", "action"], *([t, 4, "old"] for t in texts)])
    capsys.readouterr()
    assert main(["act", "run", "--step", "0", "states.csv"]) == 0
    out = capsys.readouterr().out
    header, *rows = csv.reader(io.StringIO(out))
    assert header == ["state", "action", "impulse", "target", "'=id", "action_input"]
    safe = ["'" * (text in ("=1+1", "@x", "-2+3")) + text for text in texts]
    assert rows == [["4", "act", "-4", "0", text, "old"] for text in safe] and '"x;=1"' in out
    assert (
        main(["export", "run", "--step", "1"]) == 0 and (tmp_path / "run/rule_step1.pt2").exists()
    )
    assert json.loads((tmp_path / "run/summary.json").read_text())["names"] == ["stand"]
