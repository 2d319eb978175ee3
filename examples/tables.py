"""Reads a table of numbers as people save it: `.npy`, or text with any usual separator, encoding and header."""

import io
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

SEPARATORS = "\t;|, "
# A column of one of these names only numbers the rows.
ROW_NAMES = {"", "id", "index", "unnamed: 0"}
# A last row that starts with one of these is no point.
TOTALS = {"total", "totals", "grand total", "sum"}


class Table(NamedTuple):
    numbers: np.ndarray
    labels: list[str] | None


def read_table(path: Path, label_column: str) -> Table:
    """A row for each point. Exits with the cause if the file cannot be read without guessing."""
    try:
        content = path.read_bytes()
        if content.startswith(b"PK"):
            raise ValueError("it is a workbook or an archive. Save one table as CSV, or with numpy.save")
        table = _from_npy(content) if content.startswith(b"\x93NUMPY") else _from_text(content, label_column.lower())
        if len(table.numbers) < 2 or table.numbers.shape[1] == 0 or np.ptp(table.numbers, axis=0).max() == 0:
            raise ValueError(f"wanted two or more different rows of numbers, got shape {table.numbers.shape}")
    except (OSError, ValueError, EOFError) as error:
        sys.exit(f"--data {path}: {error}")
    return table


def _from_npy(content: bytes) -> Table:
    array = np.load(io.BytesIO(content))
    if array.dtype.kind not in "biuf" or array.ndim == 0 or array.size == 0:
        raise ValueError(f"wanted an array of real numbers, got {array.dtype} of shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"row {np.argwhere(~np.isfinite(array))[0][0]} holds NaN or infinity")
    return Table(array.reshape(len(array), -1).astype(float), None)


def _cells(content: bytes) -> pd.DataFrame:
    """Indexed by line, and split by the first separator that splits most lines. A short line ends in NaN."""
    text = from_bytes(content, cp_isolation=["utf_8", "utf_16", "cp1252"], threshold=1).best()
    if text is None or "\0" in str(text):
        raise ValueError("it is binary, or in an unusual encoding. Save it as CSV in UTF-8")
    lines = pd.Series(str(text).strip("\ufeff\x1a").splitlines(), dtype=str).str.strip(" ")
    # A spreadsheet's errors, such as #DIV/0!, and labels such as #1 or #cats are cells.
    lines = lines.mask(lines.str.match(r"#(\s|$|\D*[a-z]\D*$)|sep="), "")
    if not lines.any():
        raise ValueError("it is empty")
    for separator in SEPARATORS:
        if 2 * lines.str.contains(separator, regex=False).sum() > lines.ne("").sum():
            break
    names = range(max(line.count(separator) for line in lines) + 1)
    cells = pd.read_csv(
        io.StringIO("\n".join(lines)), sep=separator, names=names, index_col=False, dtype=str, engine="python",
        keep_default_na=False, skip_blank_lines=False, skipinitialspace=True,
    ).apply(lambda column: column.str.strip())  # fmt: skip
    return cells.set_axis(cells.index + 1)[lambda rows: rows.fillna("").ne("").any(axis=1)]


def _ungrouped(cells: pd.Series) -> pd.Series:
    """Without their marks of thousands, if a cell such as 1,546.5 shows which they are."""
    for mark, point in ",.", ".,":
        grouped, marked = rf"-?\d{{1,3}}(?:[{mark}]\d{{3}})+", cells[cells.str.contains(mark, regex=False)]
        is_shown = marked.str.fullmatch(rf"{grouped}(?:[{point}]\d+|[{mark}]\d{{3}})").any()
        if is_shown and marked.str.fullmatch(rf"{grouped}(?:[{point}]\d+)?").all():
            return cells.str.replace(mark, "")
    return cells


def _numbers(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells.str.replace(",", ".").str.replace("\N{MINUS SIGN}", "-"), errors="coerce")


def _body(cells: pd.DataFrame) -> pd.DataFrame:
    """Lines of text come first. The fullest of them names the columns, if it has enough cells."""
    widths = cells.count(axis=1)
    counting, header = [str(column) for column in range(widths.mode().max())], []
    for line, row in cells.iterrows():
        row = row.dropna()
        is_numbering = len(counting) > 2 and [*row] in (counting, ["", *counting[:-1]])
        if not is_numbering and _numbers(_ungrouped(row)).notna().any():
            body = cells.loc[line:].iloc[:, : len(counting)]
            break
        header = max(header, [*row.str.lower()], key=lambda names: sum(map(bool, names)))
    else:
        raise ValueError("no line holds a number")
    body = body[:-1] if body.iloc[-1, 0].lower() in TOTALS and len(body) > 1 else body
    for line, width in widths[body.index][lambda found: found != len(counting)].items():
        raise ValueError(f"line {line} has {width} cells, and most lines have {len(counting)}")
    header = ["", *header] if 1 < len(header) == len(counting) - 1 else header  # R gives row names no heading
    is_header = len(header) == len(counting) and (len(header) == 1 or any(header[1:]))
    return body.set_axis(header if is_header else [str(place + 1) for place in body.columns], axis=1)


def _from_text(content: bytes, label_column: str) -> Table:
    given, columns, labels = _body(_cells(content)), [], None
    body = given.apply(_ungrouped)
    has_decimal_commas = any(_numbers(cells[cells.str.contains(",")]).notna().any() for _, cells in body.items())
    for place, (name, cells) in enumerate(body.items()):
        if name == label_column:
            labels = given.iloc[:, place].tolist()
        elif _numbers(cells).isna().all() and not cells.str.match(r"(?i)[-(]?\W?\d|nan$").any():
            if cells.any():
                print(f"Leaving out the text column {name!r}", file=sys.stderr)
        elif name not in ROW_NAMES:
            columns.append(_checked(name, cells, has_decimal_commas))
    return Table(np.array(columns, dtype=float).reshape(-1, len(body)).T, labels)


def _checked(name: str, cells: pd.Series, has_decimal_commas: bool) -> pd.Series:
    numbers, has_comma = _numbers(cells), cells.str.contains(",")
    may_be_thousands = cells[has_comma].str.fullmatch(r"-?[1-9]\d{0,2},\d{3}").all() or cells.str.contains("[.]").any()
    thousands = ", whose {} may mark thousands. Save plain numbers, like 1234.5"
    faults = {
        " for a finite number. Mend or remove that row, or that column": ~np.isfinite(numbers),
        thousands.format("comma"): has_comma & may_be_thousands,
        thousands.format("point"): cells.str.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}") & has_decimal_commas,
    }
    for cause, is_faulty in faults.items():
        for line, cell in cells[is_faulty].items():
            raise ValueError(f"line {line}, column {name!r} has {cell!r}{cause}")
    return numbers
