"""Spectral libraries: ENVI's, and the text files of the USGS library, versions 6 and 7."""

import re
from pathlib import Path

import numpy as np

from enmap_nb.errors import ProductError
from enmap_nb.formats import envi
from enmap_nb.formats.envi import quantity
from enmap_nb.formats.field.stated import Stated
from enmap_nb.formats.field.table import Line, is_wavelength_axis, read_columns
from enmap_nb.formats.text import content_lines, parse_number, read_text

_RECORD = re.compile(r"Record\W*=\W*\d+\W*:\s*(.*)", re.IGNORECASE)
_ASD_CHANNELS = np.arange(350.0, 2501)


def read_envi(path: Path) -> Stated:
    """A spectral library, whose samples are wavelengths, or an image that is one spectrum wide."""
    header = envi.read_header(path)
    bands, lines, samples = header.shape
    if min(bands, samples) != 1:
        raise ProductError(f"{path} is an image, not a spectral library. Save its spectra as a library.")
    values = np.array(envi.map_data(path, header).transpose(1, 0, 2), float).reshape(lines, -1)
    wavelength = header.numbers("wavelength")
    if wavelength is None or wavelength.size != values.shape[1] or not is_wavelength_axis(wavelength):
        raise header.fault(f"does not list {values.shape[1]} wavelengths in nm or µm")
    if (ignored := header.number("data ignore value")) is not None:
        with np.errstate(all="ignore"):
            values[values == np.array(ignored).astype(header.dtype)] = np.nan
    if (good := header.numbers("bbl")) is not None and good.size == wavelength.size:
        values[:, good == 0] = np.nan
    names = header.strings("spectra names")
    numbered = [str(number + 1) for number in range(lines)]
    return Stated(
        wavelength, values, names if len(names) == lines else numbered, quantity.stated_scale(header)
    )


def read_usgs(path: Path, lines: list[Line]) -> Stated | None:
    """None for any other text."""
    title = next((found[1] for _, line in lines[:5] if (found := _RECORD.search(line))), None)
    if title is not None and all(len(line.strip(',;"\t').split()) == 1 for _, line in lines[-3:]):
        if re.match("(?i)wavelengths|wavenumber|bandpass|resolution|errorbars", title):
            raise ProductError(
                f"{path} holds the USGS library's {title.split()[0].lower()}. Give a spectrum's file."
            )
        values = _column(path, lines)
        name = " ".join(title.strip(',;"\t').split())
        return Stated(_wavelengths(path, name, values.size), values[None], [name], 1.0, certain=True)
    header = " ".join(line for _, line in lines[:20])
    if not re.search(r"USGS.*(splib0[3-6]|Spectral Library).*standard\s+deviation", header):
        return None
    # Version 6 has wavelength, reflectance and standard deviation, and marks deleted channels in any of them.
    rows = [
        (number, re.sub(r"\*+", " nan ", line)) for number, line in lines if re.match(r"\d*\.\d+\s", line)
    ]
    columns = read_columns(path, rows)
    return Stated(columns.wavelength, columns.values[:1], [path.stem], 1.0, certain=True)


def _column(path: Path, lines: list[Line]) -> np.ndarray:
    """The one number in each line under the title."""
    start = next((position for position, (_, line) in enumerate(lines) if _RECORD.search(line)), 0)
    values = []
    for number, line in lines[start + 1 :]:
        try:
            values.append(parse_number(line.strip(',;"\t')))
        except ValueError:
            raise ProductError(
                f"{path}, line {number}: {line[:40]!r} is not a number. Copy it again."
            ) from None
    return np.array(values)


def _wavelengths(path: Path, title: str, count: int) -> np.ndarray:
    """From the library's file of as many wavelengths, which lies beside the spectrum or above its chapter."""
    for folder in path.absolute().parents[:2]:
        files = sorted(file for file in folder.glob("s*07*_[Ww]avelengths*.txt") if file.is_file())
        columns = [_column(file, content_lines(read_text(file))) for file in files]
        fitting = [column for column in columns if column.size == count and is_wavelength_axis(column)]
        if fitting and all(np.allclose(column, fitting[0], rtol=1e-5) for column in fitting):
            return np.round(fitting[0] * (1000 if fitting[0].min() < 100 else 1), 3)
    if count == _ASD_CHANNELS.size and "ASD" in title.upper():
        return _ASD_CHANNELS
    raise ProductError(
        f"{path} is a USGS spectrum of {count} channels. Put the library's one file of as many wavelengths "
        "(splib07a_Wavelengths_….txt) beside it."
    )
