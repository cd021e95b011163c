"""Text files as editors and spreadsheets save them: encodings, separators, decimal commas and dates."""

import codecs
import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import dropwhile, zip_longest
from pathlib import Path
from unicodedata import normalize

import numpy as np

from enmap_nb.errors import ProductError
from enmap_nb.formats import times

MAX_TEXT_BYTES = 256 * 2**20

Lines = list[tuple[int, str]]

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SEPARATORS = ("\t", ";", "|", ",", " ")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
# A spreadsheet's errors start like a comment.
_COMMENT = re.compile(r"%|#(?!DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!)")
_UNIT = re.compile(
    r"\W*(1|[nuµμmck]?m|met(er|re)s?|(us\W?)?(survey\W)?(ft|feet|foot)(\W?us)?|deg\w*|m?rad\w*|px|pixels?"
    r"|s|sec\w*|utc|hpa|mbar|du|g/cm[2²]|percent|fraction|unitless)?\W*"
)
_BRACKETED = re.compile(r"(.*?\S)\s*[(\[]([^()\[\]]*)[)\]]")
# A lone quote is a ditto mark, and one inside a cell means inches: neither opens a cell.
_QUOTED = re.compile(r'(?<![^\n\t;|, ])"(?![\n\t;|,])(?:[^"]|"")*+"(?![^\n\t;|, ])')
_MOST_BREAKS_IN_A_CELL = 8
_MAYBE_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")


def decode(content: bytes, name: object) -> str:
    """Text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252. `name` is for messages."""
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)
    head = content[:200]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode("utf-8", errors="replace")
        if encoding not in (None, "utf-8"):
            text = "\0"
        elif not re.search("[\x80-\ufffc]", text):  # Nothing in it is UTF-8.
            text = content.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ProductError(f"{name} is not a text file, or is cut off. Save it as plain text (UTF-8 or CSV).")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def read_text(path: Path | str) -> str:
    """The decoded content of a text file."""
    path = Path(path)
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise ProductError(
                f"{path} is over {MAX_TEXT_BYTES >> 20} MB, too large for text. Check the path."
            )
        return decode(path.read_bytes(), path)
    except OSError as error:
        raise ProductError(f"{path} cannot be read: {error.strerror}. Check the path.") from error


def parse_number(text: str) -> float:
    """A number with a decimal point or comma; NaN for an empty cell. Raises ValueError otherwise."""
    text = normalize("NFKC", text).strip().lstrip("'").replace("\u2212", "-")
    if text.lower() in _MISSING:
        return np.nan
    if "," in text and "." in text:
        grouping = "," if text.rindex(",") < text.rindex(".") else "."
        if not re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{grouping}]\d{{3}})+[^{grouping}\d]\d*", text):
            raise ValueError("not a number")
        text = text.replace(grouping, "")
    text = re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text)
    return float(text.replace(",", "."))


def parse_time(text: str) -> np.datetime64:
    """UTC from ISO 8601 or a spreadsheet's spelling. Raises ValueError, also for 01/02/2024."""
    return np.datetime64(times.parse(text), "us")


def column_key(heading: str) -> str:
    """A heading without its letter case, spaces and punctuation: `Roll (deg)` gives `roll_deg`."""
    return re.sub(r"[\W_]+", "_", normalize("NFKC", heading).lower()).strip("_")


@dataclass(frozen=True)
class Table:
    """The cells of a text table by column, which convert on request and name the line of a bad cell."""

    path: Path
    cells: Mapping[str, Sequence[str]]
    lines: Sequence[int]
    units: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, column: str) -> bool:
        return column_key(column) in self.cells

    def strings(self, column: str) -> list[str]:
        if column not in self:
            found = ", ".join(self.cells)
            raise ProductError(f"{self.path} has no column {column!r}, only {found}. Add or rename it.")
        return list(self.cells[column_key(column)])

    def numbers(self, column: str, *, allow_missing: bool = False) -> np.ndarray:
        """A column as float64. Empty cells are NaN with `allow_missing`, and an error without."""
        values = np.empty(len(self))
        for row, cell in enumerate(self.strings(column)):
            try:
                values[row] = parse_number(cell)
            except ValueError:
                raise self._bad_cell(row, column, cell, "is not a number. Correct it") from None
            grouped = _MAYBE_GROUPED.fullmatch(cell)
            if grouped and self._decimal_marks and grouped[1] not in self._decimal_marks:
                raise self._bad_cell(row, column, cell, "may have a thousands mark. Write it without")
            if np.isinf(values[row]) or (np.isnan(values[row]) and not allow_missing):
                raise self._bad_cell(row, column, cell, "holds no value. Fill it in or delete the line")
        return values

    def times(self, column: str) -> np.ndarray:
        """A column as UTC datetime64."""
        values = np.empty(len(self), "datetime64[us]")
        for row, cell in enumerate(self.strings(column)):
            try:
                values[row] = parse_time(cell)
            except ValueError as error:
                problem = f"is unclear ({error}). Write it like 2024-03-05T10:20:00"
                raise self._bad_cell(row, column, cell, problem) from None
        return values

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that are surely decimal somewhere in the table."""
        cells = (
            cell for column in self.cells.values() for cell in column if not _MAYBE_GROUPED.fullmatch(cell)
        )
        numbers = (
            re.fullmatch(r"[-+−]?(?:[1-9]\d{0,2}(?:[.,]\d{3})+|\d*)([.,])\d+(?:[eE].+)?", cell)
            for cell in cells
        )
        return {number[1] for number in numbers if number}

    def _bad_cell(self, row: int, column: str, cell: str, problem: str) -> ProductError:
        return ProductError(f"{self.path}, line {self.lines[row]}: {column} {cell[:40]!r} {problem}.")


def read_table(path: Path | str, required: Sequence[str] = (), *, with_units: bool = False) -> Table:
    """A table with a heading row, which is the first row that holds all `required` columns.

    Titles above the heading, empty rows and `#` comments are skipped. Headings match by `column_key`.
    `with_units` is for callers that honour `Table.units`: those in brackets, or in a row under the headings.
    """
    path = Path(path)
    lines = content_lines(read_text(path))
    wanted = {column_key(name) for name in required}
    for position, (_, line) in enumerate(lines[:50]):
        for separator in _SEPARATORS:
            cells, below = split_cells(line, separator), lines[position + 1 :]
            units = {}
            if with_units:
                cells, below = headings(line, below, separator)
                parts = [found.groups() if (found := _BRACKETED.fullmatch(c)) else (c, "") for c in cells]
                cells = [name for name, _ in parts]
                units = {column_key(name): unit for name, unit in parts if unit}
            keys = [column_key(cell) for cell in cells]
            is_whole = wanted <= set(keys) and sum(map(bool, keys)) >= (len(wanted) or 2)
            if is_whole and (wanted or not line.startswith("#")):
                return replace(table_of(path, keys, below, separator), units=units)
    expected = f" with the columns {', '.join(required)}" if required else ""
    raise ProductError(f"{path} has no heading row{expected}. Add one, and save the table as CSV.")


def headings(line: str, below: Lines, separator: str) -> tuple[list[str], Lines]:
    """The cells of a heading row, like `height (ft)` where a row of units follows, and the lines after."""
    names = _heading_cells(line, separator)
    units = _heading_cells(below[0][1], separator) if len(below) > 1 else []
    if not _is_row_of_units(units):
        return names, below
    # Between spaces, a cell that is left empty would move the units to other columns.
    if len(units) > len(names) or (separator == " " and len(units) < len(names)):
        return names, below
    units = [unit.strip("()[] ") if re.search(r"[^\W\d]|°", unit) else "" for unit in units]
    named = zip_longest(names, units, fillvalue="")
    return [f"{name} ({unit})" if unit and name[-1:] not in ")]" else name for name, unit in named], below[1:]


def _is_row_of_units(cells: list[str]) -> bool:
    """Among several units, a word such as `hh:mm:ss` may stand too."""
    named = [cell for cell in cells if is_unit(cell) and re.search(r"[^\W\d]|°", cell)]
    others = [cell for cell in cells if not is_unit(cell)]
    return len(named) > 2 * len(others) and not any(re.search(r"\d", cell) for cell in others)


def _heading_cells(line: str, separator: str) -> list[str]:
    cells = split_cells(line.lstrip("#% "), separator)
    if separator != " " or all(map(is_unit, cells)):
        return cells
    joined: list[str] = []
    for cell in cells:  # A unit in brackets belongs to the word before it.
        if joined and (cell.startswith(("(", "[")) or re.search(r"[(\[][^)\]]*$", joined[-1])):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def read_numbers(path: Path | str, lines: Lines | None = None) -> np.ndarray:
    """The numeric columns of a table as a 2-D array, NaN in empty cells. Titles and headings are skipped.

    `lines` are those of `content_lines` that hold the table, if not all do.
    """
    path = Path(path)
    lines = content_lines(read_text(path)) if lines is None else lines
    lines = [entry for entry in lines if not _COMMENT.match(entry[1])]
    # A spreadsheet that was given rows with spaces keeps each in one cell.
    if all(re.fullmatch(r'"?[-+.\deE]+( +[-+.\deE]+)+"?[,;]*', line) for _, line in lines):
        lines = [(number, line.strip('",;')) for number, line in lines]
    # The middle and the end of a file show best how its rows are split.
    samples = [line for _, line in lines[len(lines) // 2 :][:10] + lines[-10:]]
    separator = max(_SEPARATORS, key=lambda mark: sum(_numbers_in(line, mark) for line in samples))
    if separator == "," and samples and all(re.fullmatch(r"-?\d+,\d+", line) for line in samples):
        # One column with decimal commas, or two of whole numbers: only a heading tells.
        separator = "," if "," in lines[0][1] and not _numbers_in(lines[0][1], ",") else ";"
    usual = max((_numbers_in(line, separator) for line in samples), default=0)
    if not usual:
        raise ProductError(f"{path} holds no rows of numbers. Save the table as CSV or plain text.")
    body = list(dropwhile(lambda entry: _is_heading(entry[1], separator, usual), lines))
    keys = [
        f"column_{number + 1}" for number in range(max(len(split_cells(line, separator)) for line in samples))
    ]
    table = table_of(path, keys, body, separator)
    numeric = [key for key in keys if any(map(_is_number, table.cells[key]))]
    return np.column_stack([table.numbers(key, allow_missing=True) for key in numeric])


def _numbers_in(line: str, separator: str) -> int:
    cells = split_cells(line, separator)
    # In `1,5 2,5` the commas are decimal, and in `1.5, 2.5` they separate.
    if separator in ", " and any(re.search(r"\d +[-\d]|,$", cell) for cell in cells):
        return 0
    return sum(map(_is_number, cells))


def _is_heading(line: str, separator: str, usual: int) -> bool:
    """A first row with one bad cell is no heading: it must be reported, not skipped."""
    numbers = _numbers_in(line, separator)
    if numbers >= usual:
        return separator == " " and len(split_cells(line, separator)) > 2 * numbers
    return numbers < max(usual - 1, 1) or len(split_cells(line, separator)) != usual


def _is_number(cell: str) -> bool:
    try:
        return bool(np.isfinite(parse_number(cell)))
    except ValueError:
        return False


def is_unit(cell: str) -> bool:
    """Whether a cell may belong to a row of units."""
    return bool(_UNIT.fullmatch(cell.lower()))


def content_lines(text: str) -> Lines:
    """The lines that hold anything, with their numbers. A line break in a quoted cell becomes a space."""
    numbered, number = [], 1
    for line in (_QUOTED.sub(_unbroken, text) if '"' in text else text).split("\n"):
        numbered.append((number, line.replace("\0", " ")))
        number += 1 + line.count("\0")
    return [
        (number, line.strip(" \xa0"))
        for number, line in numbered
        if line.strip(' \xa0\t,;|"') and not re.fullmatch(r'"?sep=."?|```\w*', line.strip(), re.IGNORECASE)
    ]


def _unbroken(cell: re.Match[str]) -> str:
    """Marks the breaks by NUL, which no decoded text holds."""
    return cell[0].replace("\n", "\0") if cell[0].count("\n") <= _MOST_BREAKS_IN_A_CELL else cell[0]


def split_cells(line: str, separator: str) -> list[str]:
    """The cells of a line, without the empty ones at its end."""
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = [line]
    cells = [cell.strip().strip("\u200b") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def table_of(path: Path, keys: list[str], body: Lines, separator: str) -> Table:
    """The rows of `body`, but for comments, under the columns `keys`."""
    body = [entry for entry in body if not _COMMENT.match(entry[1])]
    if repeated := [key for key in keys if key and keys.count(key) > 1]:
        raise ProductError(f"{path} has the column {repeated[0]!r} twice. Delete or rename one.")
    if not body:
        raise ProductError(f"{path} has a heading but no rows. Check that it was saved whole.")
    first = split_cells(body[0][1], separator)
    if len(body) > 1 and not re.search(r"\d", body[0][1]) and all(map(is_unit, first)):
        raise ProductError(
            f"{path}, line {body[0][0]} is a row of units that cannot be used. Convert the values to the "
            "units that the manual names, and delete the row."
        )
    rows = []
    for number, line in body:
        cells = split_cells(line, separator)
        if len(cells) > len(keys):
            raise ProductError(
                f"{path}, line {number}: {len(cells)} cells under {len(keys)} columns. "
                "Use decimal points, or semicolons between the columns."
            )
        rows.append(cells + [""] * (len(keys) - len(cells)))
    columns = {key: column for key, column in zip(keys, zip(*rows)) if key}
    return Table(path, columns, [number for number, _ in body])
