"""Files of calibration tables: versioned netCDF with a period of validity (`docs/instrument.md`)."""

import hashlib
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from enmap_nb.errors import OutputError, ProductError
from enmap_nb.formats.products import ProductRef
from enmap_nb.formats.raw.plan import read_plan
from enmap_nb.instrument.tables import LAYOUT

FORMAT = "enmap-nb calibration"
VERSION = 1
_REMEDY = "Restore the file, or point l1b.calibration at other tables."
_POSITIVE = ("coefficient", "non_uniformity", "gain_ratio", "saturation", "pixel_wavelength", "pixel_fwhm")


class Edition(NamedTuple):
    """A file of tables. Of those whose period holds a time, the last in this order is the valid one."""

    valid_from: datetime
    table_version: int
    path: Path
    valid_until: datetime | None


def as_datetime(time: object) -> datetime:
    """An ISO 8601 date or time, which is UTC unless it says otherwise."""
    parsed = datetime.fromisoformat(str(time))
    return parsed.astimezone(UTC) if parsed.tzinfo else parsed.replace(tzinfo=UTC)


def editions(source: Path) -> list[Edition]:
    """The tables in a folder, oldest first; or those of one file."""
    paths = [source] if not source.is_dir() else sorted(source.glob("[!.]*.[nN][cC]"))
    if not paths:
        raise ProductError(f"{source} holds no calibration tables (*.nc). Point l1b.calibration at some.")
    found = []
    for path in paths:
        with _opened(path) as tables:
            found.append(_edition(path, tables))
    return sorted(found)


def select_tables(source: Path, time: object) -> Path:
    """The file, in a folder or given itself, that is valid at the ISO 8601 `time`. It reads no table."""
    moment = as_datetime(time)
    every = editions(source)
    valid = [e for e in every if e.valid_from <= moment and (e.valid_until is None or moment < e.valid_until)]
    if not valid:
        periods = ", ".join(
            f"from {e.valid_from:%Y-%m-%d}" + (f" until {e.valid_until:%Y-%m-%d}" if e.valid_until else "")
            for e in every
        )
        raise ProductError(
            f"{source} has no tables for {moment:%Y-%m-%d %H:%M} UTC, only {periods}. Add some for that date."
        )
    if len(valid) > 1 and valid[-1][:2] == valid[-2][:2]:
        raise ProductError(
            f"{valid[-2].path} and {valid[-1].path.name} have the same date and table_version. Remove one."
        )
    return valid[-1].path


def read_tables(path: Path) -> xr.Dataset:
    """Load and check tables. The attributes `source` and `sha256` say which file they came from."""
    with _opened(path) as stored:
        _edition(path, stored)
        try:
            tables = stored.load()
        except (OSError, RuntimeError) as error:
            raise ProductError(f"{path} is damaged ({error}). {_REMEDY}") from None
    labels = {name: ("band",) for name in ("wavelength", "fwhm", "detector")}
    for name, dims in (labels | {name: layout[0] for name, layout in LAYOUT.items()}).items():
        if name not in tables.variables or tables[name].dims != dims:
            raise ProductError(f"{path} lacks the table {name}({', '.join(dims)}). {_REMEDY}")
    for name in LAYOUT:
        values = tables[name].values
        if name == "non_uniformity":
            values = np.where(tables["defects"].values, 1 + 0 * values, values)
        if not np.isfinite(values).all() or (name in _POSITIVE and (values <= 0).any()):
            raise ProductError(
                f"{path} has impossible values in {name}. Mend them, and list bad pixels in defects."
            )
    with path.open("rb") as stream:
        checksum = hashlib.file_digest(stream, "sha256").hexdigest()
    names = {name: tables[name].astype(str) for name in ("detector", "gain", "camera", "axis")}
    return tables.drop_encoding().assign_coords(names).assign_attrs(source=str(path), sha256=checksum)


def write_tables(tables: xr.Dataset, path: Path) -> Path:
    """Write tables to the file `path`, which appears whole or not at all."""
    attrs = {key: value for key, value in tables.attrs.items() if key not in ("source", "sha256")}
    stored = tables.drop_encoding()
    stored.attrs = attrs | {"format": FORMAT, "format_version": VERSION}
    # The checksum makes HDF5 refuse a damaged table.
    coding = {"zlib": True, "shuffle": True, "fletcher32": True, "_FillValue": None}
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        stored.to_netcdf(partial, engine="netcdf4", encoding={name: coding for name in LAYOUT})
        partial.replace(path)
    except (OSError, RuntimeError) as error:
        if partial.exists():
            partial.unlink()
        raise OutputError(f"{path} cannot be written ({error}). Choose another folder.") from None
    return path


def _opened(path: Path) -> xr.Dataset:
    try:
        return xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False)
    except (OSError, RuntimeError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ProductError(f"{path} cannot be read as calibration tables ({cause}). {_REMEDY}") from None


def _edition(path: Path, tables: xr.Dataset) -> Edition:
    attrs = tables.attrs
    if attrs.get("format") != FORMAT:
        raise ProductError(f"{path} is not a file of calibration tables. Move it out of the tables' folder.")
    try:
        if int(attrs["format_version"]) > VERSION:
            raise ProductError(
                f"{path} has table format {attrs['format_version']}, newer than {VERSION}. Update enmap-nb."
            )
        until = as_datetime(attrs["valid_until"]) if attrs.get("valid_until") else None
        return Edition(as_datetime(attrs["valid_from"]), int(attrs["table_version"]), path, until)
    except (KeyError, TypeError, ValueError) as error:
        raise ProductError(f"{path} has no usable version or validity date ({error}). {_REMEDY}") from None


def tables_of(product: ProductRef, calibration: Path) -> Path:
    """The file in `calibration` that L1B will use for a raw datatake or an L0 tile. It reads no packet."""
    if product.level == "raw":
        return select_tables(calibration, read_plan(product.files[0].local()).start_time)
    return select_tables(calibration, product.open().attrs["datatake_start"])
