"""Reads a table of numbers as people save it: `.npy`, or text with any usual separator, encoding and header."""

import codecs
import csv
import io
import math
import re
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

SEPARATORS = "\t;|, "
# A column of one of these names only numbers the rows.
ROW_NAMES = {"", "id", "index", "unnamed: 0"}
# A last row that starts with one of these is no point.
TOTALS = {"total", "totals", "grand total", "sum"}
Row = tuple[int, list[str]]


class Table(NamedTuple):
    numbers: np.ndarray
    labels: list[str] | None


def read_table(path: Path, label_column: str) -> Table:
    """A row for each point. Exits with the cause if the file cannot be read without guessing."""
    try:
        content = path.read_bytes()
        if content.startswith(b"PK"):
            raise ValueError("it is a workbook or an archive. Save one table as CSV, or with numpy.save")
        table = _from_npy(content) if content.startswith(b"\x93NUMPY") else _from_text(_decoded(content), label_column)
        if len(table.numbers) < 2 or table.numbers.shape[1] == 0 or np.ptp(table.numbers, axis=0).max() == 0:
            raise ValueError(f"wanted two or more different rows of numbers, got shape {table.numbers.shape}")
    except (OSError, ValueError, EOFError, csv.Error) as error:
        sys.exit(f"--data {path}: {error}")
    return table


def _from_npy(content: bytes) -> Table:
    array = np.load(io.BytesIO(content))
    if array.dtype.kind not in "biuf" or array.ndim == 0 or array.size == 0:
        raise ValueError(f"wanted an array of real numbers, got {array.dtype} of shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"row {np.argwhere(~np.isfinite(array))[0][0]} holds NaN or infinity")
    return Table(array.reshape(len(array), -1).astype(float), None)


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise ValueError("it is binary, or UTF-16 with no byte-order mark. Save it as CSV in UTF-8")
    # Digits are the same in every code page. Other bytes stay apart, as escapes.
    return content.decode("utf-8-sig", "backslashreplace")


def _split(text: str, separator: str) -> list[Row]:
    """Each row that holds anything, with its line number."""
    lines = (line.strip(" \n") + "\n" for line in io.StringIO(text.rstrip("\x1a"), newline=None))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [(line, cells) for line, cells in rows if any(cells) and not _is_remark(cells)]


def _is_remark(cells: list[str]) -> bool:
    """A spreadsheet's errors, such as #DIV/0!, and labels such as #1 or #cats are cells."""
    is_words = re.match(r"#.*[a-z]", cells[0]) and all(_number(cell) is None for cell in cells)
    return bool(is_words or re.match(r"#(\s|$)|sep=", cells[0]))


def _rows(text: str) -> list[Row]:
    """By the first separator that splits most lines."""
    for separator in SEPARATORS:
        rows = _split(text, separator)
        if 2 * sum(len(cells) > 1 for _, cells in rows) > len(rows):
            break
    if not rows:
        raise ValueError("it is empty")
    return rows


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def _ungrouped(cells: Sequence[str]) -> Sequence[str]:
    """A column without its marks of thousands, if a cell such as 1,546.5 shows which they are."""
    for mark, point in (",", r"\."), (r"\.", ","):
        grouped = rf"-?\d{{1,3}}({mark}\d{{3}})+"
        is_shown = any(re.fullmatch(rf"{grouped}({point}\d+|{mark}\d{{3}})", cell) for cell in cells)
        if is_shown and all(re.fullmatch(rf"{grouped}({point}\d+)?", cell) for cell in cells if mark[-1] in cell):
            return [cell.replace(mark[-1], "") for cell in cells]
    return cells


def _header_and_body(rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """Lines of text come first. The fullest of them names the columns, if it has enough cells."""
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    counting = [str(column) for column in range(width)]

    def is_data(cells: list[str]) -> bool:
        is_numbering = width > 2 and cells in (counting, ["", *counting[:-1]])
        return not is_numbering and any(_number(*_ungrouped([cell])) is not None for cell in cells)

    first = next((place for place, (_, cells) in enumerate(rows) if is_data(cells)), None)
    if first is None:
        raise ValueError("no line holds a number")
    header = max((cells for _, cells in rows[:first]), key=lambda cells: sum(map(bool, cells)), default=[])
    header = ["", *header] if len(header) == width - 1 and width > 2 else header  # R gives row names no heading
    rows = rows[:-1] if rows[-1][1][0].lower() in TOTALS and len(rows) > first + 1 else rows
    for line, cells in rows[first:]:
        if len(cells) != width:
            raise ValueError(f"line {line} has {len(cells)} cells, and most lines have {width}")
    is_header = len(header) == width and (width == 1 or any(header[1:]))
    return [name.lower() for name in header] if is_header else None, rows[first:]


def _from_text(text: str, label_column: str) -> Table:
    rows = _rows(text)
    header, body = _header_and_body(rows)
    columns, labels = [], None
    given = [*zip(*(cells for _, cells in body), strict=True)]
    plain = [*map(_ungrouped, given)]
    has_decimal_commas = any("," in cell and _number(cell) is not None for cells in plain for cell in cells)
    for place, cells in enumerate(plain):
        name, numbers = header[place] if header else f"{place + 1}", [_number(cell) for cell in cells]
        if name == label_column.lower():
            labels = list(given[place])
        elif all(number is None for number in numbers) and not any(re.match(r"[-(]?\W?\d", cell) for cell in cells):
            if any(cells):
                print(f"Leaving out the text column {name!r}", file=sys.stderr)
        elif name not in ROW_NAMES:
            _check_column(name, [line for line, _ in body], cells, has_decimal_commas)
            columns.append(numbers)
    return Table(np.array(columns, dtype=float).reshape(-1, len(body)).T, labels)


def _check_column(name: str, lines: list[int], cells: Sequence[str], has_decimal_commas: bool) -> None:
    with_comma = [cell for cell in cells if "," in cell]
    may_be_thousands = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma)
    for line, cell in zip(lines, cells, strict=True):
        where = f"line {line}, column {name!r}"
        if (number := _number(cell)) is None or not math.isfinite(number):
            raise ValueError(f"{where} has {cell!r} for a finite number. Mend or remove that row, or that column")
        if "," in cell and (may_be_thousands or any("." in other for other in cells)):
            raise ValueError(f"{where} has {cell!r}, whose comma may mark thousands. Save plain numbers, like 1234.5")
        if has_decimal_commas and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell):
            raise ValueError(f"{where} has {cell!r}, whose point may mark thousands. Save plain numbers, like 1234.5")
