"""The examples' reader of users' tables."""

import runpy

import numpy as np
import pytest
from support import ROOT

read_table = runpy.run_path(str(ROOT / "examples" / "tables.py"))["read_table"]


@pytest.mark.parametrize(
    "content",
    [
        b"1.5,-2,7\n3,4e1,8\n",
        b"1.5  -2 7\r\n 3 4e1 8",
        b"\xef\xbb\xbfa,b,c\r1.5,-2,7\r\r3,40,8\r",
        "a\tb\tc\n1.5\t\N{MINUS SIGN}2\t7\n3\t40\t8\n".encode("utf-16"),
        "sep=;\nMesures d'été;;\n\nnom;a;b;c\nZoé;1,5;-2;7\nLéo;3;40;8\n;;;\n".encode("cp1252"),
        b"name,a,b,c\n,cm,cm,kg\nx,1.5,-2,7\ny,3,40,8\nTotal,4.5,38,15\n",
        b",0,1,2\n0,1.5,-2,7\n1,3,40,8\n",
        b'"a" "b" "c"\n"1" 1.5 -2 7\n"2" 3 40 8\n',
        b'# a note\nid, a, b, c,\n7, "1.5", -2, 7,\n9, 3, 40, 8,\n',
    ],
)
def test_one_table_saved_in_many_ways(tmp_path, content):
    (tmp_path / "table").write_bytes(content)
    table = read_table(tmp_path / "table", "label")
    assert (table.numbers.tolist(), table.labels) == ([[1.5, -2, 7], [3, 40, 8]], None)


@pytest.mark.parametrize(
    "content",
    ['label,a\r\n"big\r\ncat","1,546.5"\r\n#dog,"2,000"\r\n', 'label;a\n"big\ncat";1.546,5\n#dog;2.000\n'],
)
def test_quoted_cells_and_thousands(tmp_path, content):
    (tmp_path / "table").write_bytes(content.encode())
    table = read_table(tmp_path / "table", "label")
    assert (table.numbers.tolist(), table.labels) == ([[1546.5], [2000]], ["big\ncat", "#dog"])


def test_labels_and_arrays(tmp_path):
    (tmp_path / "table").write_text("a,Kind\n1,7\n2,cat\n")
    table = read_table(tmp_path / "table", "kind")
    assert (table.numbers.tolist(), table.labels) == ([[1], [2]], ["7", "cat"])
    np.save(tmp_path / "images.npy", np.arange(8).reshape(2, 2, 2))
    assert read_table(tmp_path / "images.npy", "label").numbers.tolist() == [[0, 1, 2, 3], [4, 5, 6, 7]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "it is empty"),
        (b"a,b\n1,2\n3,NA\n", "line 3, column 'b' has 'NA'"),
        (b"a,b\n1,2\n3,nan\n", "line 3, column 'b' has 'nan'"),
        (b"a,b\n1,2\n3,4\n5\n", "line 4 has 1 cells"),
        (b"a;b\n1,234;2\n7;3\n", "line 2, column 'a' has '1,234', whose comma may mark thousands"),
        (b"a;b\n1.520;2,5\n7;3\n", "line 2, column 'a' has '1.520', whose point may mark thousands"),
        (b"a,b\n$1,2\n$7,3\n", r"line 2, column 'a' has '\$1'"),
        (b"a,b\n1,2\n#DIV/0!,3\n4,5\n", "line 3, column 'a' has '#DIV/0!'"),
        (b"a\n1\n#N/A\n4\n", "line 3, column 'a' has '#N/A'"),
        (b"a,b\n1,2\n", "two or more different rows"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_cannot_be_read_is_explained(tmp_path, content, cause):
    (tmp_path / "table").write_bytes(content)
    with pytest.raises(SystemExit, match=f"--data .*{cause}"):
        read_table(tmp_path / "table", "label")


def test_a_row_whose_label_starts_like_a_remark_is_kept(tmp_path):
    (tmp_path / "table").write_text("#a remark\nlabel,a,name\ncat,1,Al\n#dog,2,Bo\n")
    table = read_table(tmp_path / "table", "label")
    assert (table.numbers.tolist(), table.labels) == ([[1], [2]], ["cat", "#dog"])
