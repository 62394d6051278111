"""Tables of numbers, as editors and spreadsheets save them."""

import csv
import re
from pathlib import Path

from torchsplit.imaging.files.text import decoded

_LARGEST_FILE = 2**24
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
# A spreadsheet's #DIV/0! or #N/A is a bad cell, and must not pass for a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
_SUBSTITUTES = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""}
)


def read_table(path: Path) -> list[list[float]]:
    """Read a rectangle of numbers, with any usual separator, encoding and decimal mark.

    Comments after `#`, empty rows, and lines above the table that hold no number are skipped.
    """
    if path.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"{path} is too large for a table of numbers, and is not a picture.")
    text = decoded(path.read_bytes()).translate(_SUBSTITUTES)
    lines = [(n, _COMMENT.sub("", line).strip(" ")) for n, line in enumerate(text.splitlines(), 1)]
    lines = [(n, line) for n, line in lines if line.strip(' \t,;|"')]
    while lines and _is_heading(lines[0][1], lines[-1][1]):
        del lines[0]
    if not lines:
        raise ValueError(f"{path} holds no numbers, and is not a picture or a .npy file.")
    separator = _separator(path, [line for _, line in lines])
    rows = _trimmed([_cells(line, separator) for _, line in lines])
    for (n, _), row in zip(lines, rows, strict=True):
        for cell in row:
            if not _NUMBER.fullmatch(cell):
                found = f"{cell[:20]!r} is not a number" if cell else "a cell is empty"
                raise ValueError(f"{path}, line {n}: {found}. The table takes only numbers.")
        if len(row) != len(rows[0]):
            raise ValueError(
                f"{path}, line {n}: there are {len(row)} numbers, but the first row has "
                f"{len(rows[0])}. Every row needs as many."
            )
    if all(any(mark in cell for row in rows for cell in row) for mark in ".,"):
        raise ValueError(f"{path} has both points and commas in its numbers. Use one decimal mark.")
    return [[float(cell.replace(",", ".")) for cell in row] for row in rows]


def _is_heading(line: str, last_line: str) -> bool:
    """A heading starts with a word. A row of the table with a word for a number is not one."""
    cells, row = (re.findall(r"""[^\s;,|"']+""", text) for text in (line, last_line))
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    like_a_row = 2 * numbers > len(cells) or (numbers > 0 and len(cells) == len(row))
    return bool(cells) and cells[0][0].isalpha() and not like_a_row


def _separator(path: Path, lines: list[str]) -> str:
    for separator in ";\t|":
        if any(separator in line.strip() for line in lines):
            return separator
    # A comma with a digit on each side, in a table that also has spaces, is a decimal mark.
    spaced = any(re.search(r"""[\d"] +[-+\d".]""", line) for line in lines)
    if spaced or not any("," in line for line in lines):
        return " "
    if all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", line) for line in lines):
        raise ValueError(
            f"{path} is ambiguous: {lines[0]!r} may be one number or two. Use a decimal point, or "
            "separate the numbers with semicolons."
        )
    if not any("." in line or '"' in line for line in lines):
        # Read with commas as separators, 0,25,0,5 would pass for four whole numbers.
        rows = [line.strip(",").split(",") for line in lines]
        if all(len(row) > 2 and len(row) % 2 == 0 and set(row[::2]) == {"0"} for row in rows):
            raise ValueError(
                f"{path} is ambiguous: the commas in {lines[0][:30]!r} may be both separators and "
                "decimal marks. Use a decimal point, or separate the numbers with semicolons."
            )
    return ","


def _cells(line: str, separator: str) -> list[str]:
    reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _trimmed(rows: list[list[str]]) -> list[list[str]]:
    """Drop the empty columns that a spreadsheet leaves on either side."""
    while all(row and not row[0] for row in rows):
        rows = [row[1:] for row in rows]
    for row in rows:
        while row and not row[-1]:
            row.pop()
    return rows
