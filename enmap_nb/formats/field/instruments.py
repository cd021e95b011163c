"""The files that field spectrometers write: ASD's binary files, SVC's .sig and Spectral Evolution's .sed."""

import re
import struct
from pathlib import Path

import numpy as np

from enmap_nb.errors import ProductError
from enmap_nb.formats.field.stated import Stated, from_columns, ratio
from enmap_nb.formats.field.table import Line, read_columns

# Offsets in the header of an ASD file ("ASD File Format", version 8, ASD Inc.). All is little-endian.
_KIND, _AXIS, _FORMAT, _CHANNELS, _SPLICES, _DATA = 186, 191, 199, 204, 444, 484
_FORMATS = {0: "<f4", 1: "<i4", 2: "<f8"}
_REFLECTANCE = 1
_NOT_REFLECTED = {4: "irradiance", 6: "transmittance", 8: "absorbance"}


def is_asd(path: Path) -> bool:
    """Old files are numbered and not named .asd, so the first bytes decide."""
    try:
        with path.open("rb") as stream:
            head = stream.read(_DATA)
    except OSError:
        return False
    return bool(re.match(rb"ASD|as[d1-9]", head)) and b"\0\0" in head


def read_asd(path: Path) -> Stated:
    """The target over the white reference. The first version stores that ratio, and later ones both parts."""
    with path.open("rb") as stream:
        content = stream.read(2**21)
    try:
        first, step = struct.unpack_from("<2f", content, _AXIS)
        (channels,) = struct.unpack_from("<H", content, _CHANNELS)
        dtype = np.dtype(_FORMATS[content[_FORMAT]])
        target = np.frombuffer(content, dtype, channels, _DATA)
        reference = None
        if content[2:3] in b"23456789":
            # A flag, two times and a description stand before the reference.
            end = _DATA + target.nbytes
            was_taken, described = struct.unpack_from("<h16xH", content, end)
            if was_taken or content[_KIND] == _REFLECTANCE:
                reference = np.frombuffer(content, dtype, channels, end + 20 + described)
    except (struct.error, ValueError, LookupError):
        raise ProductError(f"{path} is a cut-off or damaged ASD file. Copy it again.") from None
    if not (channels > 2 and 200 <= first < 2600 and 0.01 < step < 100):
        raise ProductError(f"{path} is an ASD file without sound wavelengths. Copy it again.")
    if kind := _NOT_REFLECTED.get(content[_KIND]):
        raise ProductError(f"{path} holds {kind}. Give a measurement of reflectance.")
    with np.errstate(invalid="ignore"):  # Damaged bytes may be signalling NaNs.
        if reference is not None and (reference > 0).any():
            values = ratio(target.astype(float), reference.astype(float))
        elif content[_KIND] == _REFLECTANCE:
            values = target.astype(float)
        else:
            raise ProductError(
                f"{path} holds no white reference. Divide it by that of the panel, and give a table."
            )
    wavelength = first + step * np.arange(channels)
    splices = tuple(at for at in struct.unpack_from("<2f", content, _SPLICES) if first < at < wavelength[-1])
    return Stated(wavelength, values[None], [path.stem], 1.0, certain=True, splices=splices)


def read_text_file(path: Path, lines: list[Line]) -> Stated | None:
    """A .sig or .sed file, known by the line that ends its header; None for any other text."""
    marks = (re.fullmatch(r'"?data\W*?([=:])[\s,;|"]*', line.lower()) for _, line in lines[:200])
    position, mark = next(((position, mark[1]) for position, mark in enumerate(marks) if mark), (0, None))
    header = "\n".join(line for _, line in lines[:position])
    if mark == "=" and (
        path.suffix.lower() == ".sig" or re.search("(?i)spectra vista|sig data|sig file", header)
    ):
        return _read_sig(path, header, lines[position + 1 :])
    if mark == ":" and (path.suffix.lower() == ".sed" or re.search(r'(?im)^"?channels\s*:', header)):
        return _read_sed(path, header, lines[position + 1 :])
    return None


def _read_sig(path: Path, header: str, lines: list[Line]) -> Stated:
    """The columns are wavelength, reference, target, and reflectance in per cent."""
    columns = read_columns(path, lines)
    if len(columns.values) != 3:
        raise ProductError(
            f"{path} has {len(columns.values) + 1} columns after 'data=', where SVC writes wavelength, "
            "reference, target and reflectance. Export it again."
        )
    joins = re.search(r"Remove @ *(\d{3,4})\D+(\d{4})", header)
    splices = tuple(map(float, joins.groups())) if joins else ()
    return Stated(columns.wavelength, columns.values[2:], [path.stem], 0.01, certain=True, splices=splices)


def _read_sed(path: Path, header: str, lines: list[Line]) -> Stated:
    """The headings tell the columns, which depend on the instrument's settings."""
    stated = from_columns(path, read_columns(path, lines))
    channels = re.search(r"(?i)channels\s*:\W*(\d{1,6})", header)
    if channels and int(channels[1]) > stated.wavelength.size:
        raise ProductError(
            f"{path} has {stated.wavelength.size} of its {channels[1]} channels. Copy it again."
        )
    return stated._replace(certain=stated.scale is not None, splices=())
