"""Finds the wavelengths, the spectra and their headings in a text file of unknown layout."""

import re
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from enmap_nb.errors import ProductError
from enmap_nb.formats.text import column_key, is_unit, parse_number, split_cells

# Where two separators explain a file equally well, the earlier is taken: in `0,35 0,02` commas are decimal.
SEPARATORS = ("\t", ";", "|", " ", ",")
_COMMENTS = ("#", "%", "//")
_WAVELENGTH = re.compile(r"wavel|wellenl|\bwvl|\bwl\b|lambda|λ|^\W*(nm|[uµμ]m|nanomet|micro)", re.IGNORECASE)
_UNIT_OF_WAVELENGTH = re.compile(
    r"\W*(units?\W*)?(nm|[uµμ]m|(nano|micro)met(er|re)s?|microns?|units?)?\W*", re.IGNORECASE
)
_NO_UNIT = re.compile(
    r"\W*(-|1|0\W+1|fraction|ratio|unitless|dimensionless|none|n/?a|a\.?u)\W*", re.IGNORECASE
)
# The headings under which databases list a spectrum's name, the best first.
_NAMES = (
    "spectra",
    "spectrum",
    "spectrum_name",
    "file_name",
    "filename",
    "sample_name",
    "name",
    "sample_id",
    "sample",
    "id",
)
_GROUPED = re.compile(r"[12][.,]\d{3}")

Line = tuple[int, str]
Row = tuple[int, list[str]]


class Columns(NamedTuple):
    """`values` (column, wavelength) as they are written, and whether the cells carry per cent signs."""

    wavelength: np.ndarray
    values: np.ndarray
    names: list[str]
    percent_signs: bool


def in_nanometres(wavelength: np.ndarray) -> np.ndarray:
    """Laboratory spectra in µm reach 200, and none in nm starts below that."""
    return wavelength * (1000 if wavelength.max() < 250 else 1)


def is_wavelength_axis(values: np.ndarray) -> bool:
    """Whether numbers are nm or µm that run one way, but for small steps back between detectors."""
    if values.size < 3 or not np.isfinite(values).all():
        return False
    if values.max() < 250 and (values == np.round(values)).all():  # numbers of rows or channels
        return False
    nm = in_nanometres(values)
    steps = np.diff(nm) * np.sign(nm[-1] - nm[0])
    return bool(
        200 <= nm.min() < 2600 and nm.max() <= 250_000 and steps.min() > -150 and (steps > 0).mean() > 0.8
    )


def read_columns(path: Path, lines: list[Line]) -> Columns:
    """The spectra of a table with a spectrum in each column, or in each row under a row of wavelengths."""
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
    if np.nanmax(values, initial=0) < 250:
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
    """The text over each column, from a row of names and the rows of units under it; else empty."""
    rows = [_heading_cells(line, separator, width) for _, line in above[-200:]]
    # SPECCHIO has a row for each item of metadata.
    for key in _NAMES[2:5]:
        if named := next((row for row in rows if len(row) == width and column_key(row[0]) == key), None):
            return ["", *named[1:]]
    units: list[list[str]] = []
    while len(rows) > 1 and len(units) < 2 and _continues(rows[-1], rows[-3:-1][len(units) :], width):
        units.insert(0, (rows.pop() + [""] * width)[:width])
    names = rows[-1:] if rows and len(rows[-1]) == width else []
    parts = names + [
        ["" if _NO_UNIT.fullmatch(cell) and "%" not in cell else cell for cell in row] for row in units
    ]
    return [" ".join(filter(None, column)) for column in zip(*parts)] if parts else [""] * width


def _continues(row: list[str], before: list[list[str]], width: int) -> bool:
    """Whether a heading row holds the units, or the second line, of the headings before it."""
    if not row or not any(len(earlier) == width for earlier in before):
        return False
    only_units = len(row) > 1 and all(is_unit(cell) for cell in row[1:])
    under_names = (
        len(before[-1]) == width and _WAVELENGTH.search(before[-1][0]) and not _WAVELENGTH.search(row[0])
    )
    return bool(only_units or under_names or _UNIT_OF_WAVELENGTH.fullmatch(row[0]))


def _heading_cells(line: str, separator: str, width: int) -> list[str]:
    """As many cells as the table is wide, if any way of splitting gives them."""
    text = line.lstrip("#%/ ")
    splits = [split_cells(text, mark) for mark in dict.fromkeys((separator, ",", ";", "\t"))]
    if separator == " ":
        # Units in brackets belong to the word before; other headings with spaces need a wider gap.
        splits[:1] = [re.split(r"\s+(?![\s(\[%])", text), re.split(r"\s{2,}", text), splits[0]]
    exact = [cells for cells in splits if len(cells) == width]
    longer = [
        cells[:width]
        for cells in splits[:1] * (separator != " ") + splits[1:2] + splits[2 + (separator == " ") :]
        if len(cells) > width and _WAVELENGTH.search(cells[0])
    ]
    return next(iter(exact + longer), splits[0] if len(splits[0]) < width else [])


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
        if line.count(separator) < 9:
            continue
        headings = split_cells(line, separator)
        # R and pandas users put a letter before each wavelength.
        cells = [re.sub(r"(?i)^(x|r|wl|wvl|nm|wave|rfl|refl)[_. ]?(?=\d{3})", "", cell) for cell in headings]
        numbers = _ungrouped(np.array([_number(cell) for cell in cells], float), cells)
        spectral = np.flatnonzero(np.isfinite(numbers))
        if (
            spectral.size < 10
            or np.ptp(spectral) >= spectral.size
            or not is_wavelength_axis(numbers[spectral])
        ):
            continue
        below = [(n, text) for n, text in lines[position + 1 :] if not text.startswith(_COMMENTS)]
        rows = [(number, split_cells(text, separator)) for number, text in below]
        first_column = np.array([numbers[0], *(_number(row[0]) for _, row in rows if row)], float)
        if not rows or is_wavelength_axis(first_column):
            return None
        return _from_rows(path, numbers[spectral], rows, headings, spectral, separator)
    return None


def _from_rows(
    path: Path,
    wavelength: np.ndarray,
    rows: list[Row],
    headings: list[str],
    spectral: np.ndarray,
    separator: str,
) -> Columns:
    if long := [number for number, row in rows if len(row) > len(headings)]:
        raise ProductError(f"{path}, line {long[0]} has more values than there are wavelengths. Correct it.")
    _check_cells(path, rows, len(headings), separator)
    cells = [(number, row[spectral[0] : spectral[-1] + 1]) for number, row in rows]
    values = np.array([_numbers(path, number, row, wavelength.size) for number, row in cells])
    labels = {
        column: [row[column] if column < len(row) else "" for _, row in rows]
        for column in sorted(set(range(len(headings))) - set(spectral.tolist()))
    }
    # The first column names the spectra, unless it is one of many items of metadata, as in EcoSIS.
    named = [labels[column] for key in _NAMES for column in labels if column_key(headings[column]) == key]
    first = [labels[0]] if 0 in labels else []
    choices = named + first if len(labels) > 5 else first + named
    distinct = (names for names in choices if all(names) and len(set(names)) == len(names))
    names = next(distinct, first[0] if first else [str(index + 1) for index in range(len(rows))])
    return Columns(wavelength, values, names, any(cell.endswith("%") for _, row in cells for cell in row))
