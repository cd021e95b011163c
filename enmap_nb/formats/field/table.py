"""Finds the wavelengths, the spectra and their headings in a text file of unknown layout."""

import re
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from enmap_nb.errors import ProductError
from enmap_nb.formats.text import content_lines, parse_number, read_text, split_cells

# Where two separators explain a file equally well, the earlier is taken: in `0,35 0,02` commas are decimal.
SEPARATORS = ("\t", ";", "|", " ", ",")
_COMMENTS = ("#", "%", "//")
_WAVELENGTH = re.compile(r"wavel|wellenl|\bwvl|\bwl\b|lambda|λ|^\W*(nm|[uµμ]m|nanomet|micro)", re.IGNORECASE)
_GROUPED = re.compile(r"[12][.,]\d{3}")

Line = tuple[int, str]
Row = tuple[int, list[str]]


class Columns(NamedTuple):
    """`values` (column, wavelength) as they are written, and whether the cells carry per cent signs."""

    wavelength: np.ndarray
    values: np.ndarray
    names: list[str]
    percent_signs: bool


def is_wavelength_axis(values: np.ndarray) -> bool:
    """Whether numbers are nm or µm that run one way, but for small steps back between detectors."""
    if values.size < 3 or not np.isfinite(values).all():
        return False
    nm = values * (1000 if values.max() < 100 else 1)
    steps = np.diff(nm) * np.sign(nm[-1] - nm[0])
    return bool(
        200 <= nm.min() < 2600 and nm.max() <= 25_000 and steps.min() > -150 and (steps > 0).mean() > 0.8
    )


def read_columns(path: Path) -> Columns:
    """The spectra of a table with a spectrum in each column, or in each row under a row of wavelengths."""
    lines = content_lines(read_text(path))
    if across := _spectra_in_rows(path, lines):
        return across
    sample = [line for _, line in lines[:: 1 + len(lines) // 300]]
    separator = max(SEPARATORS, key=lambda mark: sum(_count(split_cells(line, mark)) > 1 for line in sample))
    above, body = _body(path, [(number, split_cells(line, separator)) for number, line in lines])
    width = max(len(cells) for _, cells in body)
    _check_cells(path, body, width, separator)
    headings = _headings(lines[:above], separator, width)
    numeric = [column for column in range(width) if not _is_text(body, column)]
    body = [
        (number, [cells[column] if column < len(cells) else "" for column in numeric])
        for number, cells in body
    ]
    table = np.array([_numbers(path, number, cells, len(numeric)) for number, cells in body]).T
    headings = [headings[column] for column in numeric]

    axis = next((column for column, heading in enumerate(headings) if _WAVELENGTH.search(heading)), 0)
    if re.search(r"wave ?num|cm[-⁻]|/cm", headings[axis], re.IGNORECASE):
        raise ProductError(f"{path} lists wavenumbers. Convert them to nm.")
    wavelength = _wavelengths(path, table[axis], [(number, cells[axis]) for number, cells in body])
    # What counts up before the wavelengths is a row or channel number.
    spectra = [c for c in range(len(table)) if c > axis or (c < axis and (np.diff(table[c]) != 1).any())]
    names = [headings[column] or str(index + 1) for index, column in enumerate(spectra)]
    signs = any(cell.endswith("%") for _, cells in body for cell in cells)
    return Columns(wavelength, table[spectra], names, signs)


def _body(path: Path, rows: list[Row]) -> tuple[int, list[Row]]:
    """How many rows stand above the numbers, and the rows of numbers."""
    counts = np.array(
        [0 if not cells or cells[0].startswith(_COMMENTS) else _count(cells) for _, cells in rows]
    )
    if (counts > 1).sum() < 3:
        raise ProductError(
            f"{path} holds no table of wavelength and reflectance. Save it as CSV or plain text."
        )
    widths = np.array([len(cells) for _, cells in rows])
    usual = np.bincount(widths[counts > 1]).argmax()
    words = widths - counts
    alike = np.flatnonzero((counts > 1) & (widths == usual) & (words <= np.median(words[counts > 1])))
    # A first or last row that is damaged or has gaps must not pass for a title or a footer.
    first, last = alike[0], alike[-1]
    while first > 0 and _count(rows[first - 1][1][:1]):
        first -= 1
    while last + 1 < len(rows) and _count(rows[last + 1][1][:1]):
        last += 1
    return first, [row for row in rows[first : last + 1] if row[1] and not row[1][0].startswith(_COMMENTS)]


def _number(cell: str) -> float | None:
    try:
        return None if cell.endswith(",") else parse_number(re.sub(r"\s*(%|nm|[uµμ]m)$", "", cell))
    except ValueError:
        return None


def _count(cells: list[str]) -> int:
    return int(np.isfinite(np.array([_number(cell) for cell in cells], float)).sum())


def _is_text(body: list[Row], column: int) -> bool:
    """Whether a column holds remarks and no numbers."""
    cells = [cells[column] for _, cells in body if column < len(cells)]
    return _count(cells) == 0


def _ungrouped(values: np.ndarray, cells: list[str]) -> np.ndarray:
    """Among nanometres, 1.050 and 1,050 are a thousand and fifty."""
    if np.nanmax(values, initial=0) < 100:
        return values
    return np.where([bool(_GROUPED.fullmatch(cell)) for cell in cells], 1000 * values, values)


def _numbers(path: Path, line: int, cells: list[str], width: int) -> list[float]:
    numbers = []
    for cell in cells:
        if (number := _number(cell)) is None:
            raise ProductError(
                f"{path}, line {line}: {cell[:40]!r} is not a number. Correct or delete the line."
            )
        numbers.append(number)
    return numbers + [np.nan] * (width - len(cells))


def _check_cells(path: Path, body: list[Row], width: int, separator: str) -> None:
    if separator == " ":
        # Between spaces, an empty cell leaves no trace, and its neighbours would slip into its column.
        if short := [number for number, cells in body if 1 < len(cells) < width]:
            raise ProductError(
                f"{path}, line {short[0]} has fewer than the {width} values of other lines. "
                "Write NaN for a missing value, or separate the columns by tabs."
            )
    elif separator == "," and width > 2:
        cells = [cell for _, row in body for cell in row]
        if not any("." in cell or "," in cell for cell in cells):
            raise ProductError(
                f"{path}, line {body[0][0]}: the commas in {','.join(body[0][1])[:40]!r} may be decimal "
                "marks or separators. Use decimal points, or semicolons between the columns."
            )


def _headings(above: list[Line], separator: str, width: int) -> list[str]:
    """The text over each column, from a row of names and perhaps a row of units; else empty."""
    found: list[list[str]] = []
    for _, line in reversed(above[-2:]):
        text = line.lstrip("#%/ ")
        splits = [split_cells(text, mark) for mark in dict.fromkeys((separator, ",", ";", "\t"))]
        if separator == " ":
            # Units in brackets belong to the word before; other headings with spaces need a wider gap.
            splits[0] = re.split(r"\s+(?![\s(\[%])", text)
            splits.insert(1, re.split(r"\s{2,}", text))
        exact = [cells for cells in splits if len(cells) == width]
        longer = [
            cells
            for cells in splits[separator == " " :]
            if len(cells) > width and _WAVELENGTH.search(cells[0])
        ]
        if not exact + longer:
            break
        found.insert(0, (exact + longer)[0][:width])
        if not re.fullmatch(r"\W*(nm|[uµμ]m)\W*", found[0][0]):
            break
    return [" ".join(parts).strip() for parts in zip(*found)] if found else [""] * width


def _wavelengths(path: Path, values: np.ndarray, cells: list[Line]) -> np.ndarray:
    values = _ungrouped(values, [cell for _, cell in cells])
    if not is_wavelength_axis(values):
        odd = (i for i in range(len(values) - 2) if not is_wavelength_axis(values[i : i + 3]))
        line, cell = cells[next(odd, 0)]
        raise ProductError(
            f"{path}, from line {line} ({cell[:20]!r}): the first column is not wavelengths that rise or "
            "fall, in nm or µm. Put the wavelengths first, and each spectrum in a column of its own."
        )
    return values


def _spectra_in_rows(path: Path, lines: list[Line]) -> Columns | None:
    for (position, (_, line)), separator in product(enumerate(lines[:50]), SEPARATORS):
        cells = split_cells(line, separator)
        numbers = _ungrouped(np.array([_number(cell) for cell in cells], float), cells)
        wavelength = numbers[np.isfinite(numbers).cumsum() > 0]
        if wavelength.size < 10 or not is_wavelength_axis(wavelength):
            continue
        below = [(n, text) for n, text in lines[position + 1 :] if not text.startswith(_COMMENTS)]
        rows = [(number, split_cells(text, separator)) for number, text in below]
        first_column = np.array([numbers[0], *(_number(row[0]) for _, row in rows if row)], float)
        if not rows or is_wavelength_axis(first_column):
            return None
        return _from_rows(path, wavelength, rows, len(cells) - wavelength.size, separator)
    return None


def _from_rows(path: Path, wavelength: np.ndarray, rows: list[Row], labels: int, separator: str) -> Columns:
    width = labels + wavelength.size
    if long := [number for number, row in rows if len(row) > width]:
        raise ProductError(f"{path}, line {long[0]} has more values than there are wavelengths. Correct it.")
    _check_cells(path, rows, width, separator)
    values = np.array([_numbers(path, number, row[labels:], wavelength.size) for number, row in rows])
    names = [row[0] if labels else str(index + 1) for index, (_, row) in enumerate(rows)]
    signs = any(cell.endswith("%") for _, row in rows for cell in row[labels:])
    return Columns(wavelength, values, names, signs)
