"""RadCalNet's daily files: `.input` holds a site's measured reflectance, `.output` that above the air."""

from pathlib import Path

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats.field.table import SEPARATORS
from enmap_nb.formats.text import content_lines, parse_number, read_text, split_cells

_FLAG = 9990  # from here on, values say why there is no measurement
_PLACE = {"lon": "longitude", "lat": "latitude", "alt": "elevation"}
_AIR = {"p": "pressure", "wv": "water_vapour", "o3": "ozone", "aod": "aot550", "ang": "angstrom"}
_REMEDY = "Give a .input or .output file as RadCalNet delivers it."


def read_radcalnet(path: Path) -> xr.Dataset:
    """Nadir `reflectance` and its `uncertainty` (time, wavelength [nm]), for the times that have any.

    `pressure` [hPa], `water_vapour` [cm], `ozone` [DU], `aot550` and `angstrom` are on `time` (UTC). The
    attributes are `site`, `longitude`, `latitude` and `elevation` [m].
    """
    labelled, spectra = _rows(path)
    if missing := [
        label for label in ("site", *_PLACE, "year", "doy(u)", "utc", *_AIR) if label not in labelled
    ]:
        raise ProductError(f"{path} has no row {missing[0].upper()!r}. {_REMEDY}")
    count = len(labelled["utc"][1])

    def numbers(line: int, cells: list[str], size: int = count) -> np.ndarray:
        try:
            values = np.array([parse_number(cell) for cell in cells])
        except ValueError:
            values = np.empty(0)
        if values.size != size:
            raise ProductError(f"{path}, line {line} does not hold {size} numbers. {_REMEDY}")
        return np.where(values < _FLAG, values, np.nan)

    hours, minutes = (
        numbers(labelled["utc"][0], [f"{cell}:".split(":")[part] for cell in labelled["utc"][1]])
        for part in (0, 1)
    )
    years, days = numbers(*labelled["year"]), numbers(*labelled["doy(u)"])
    if not np.isfinite(hours + minutes + years + days).all():
        raise ProductError(f"{path}, line {labelled['utc'][0]}: the times are not like 04:30. {_REMEDY}")
    time = (years - 1970).astype("datetime64[Y]") + (((days - 1) * 24 + hours) * 60 + minutes).astype(
        "timedelta64[m]"
    )

    table = np.array([numbers(line, cells, count + 1) for line, cells in spectra]).reshape(-1, count + 1)
    # The wavelengths start again for the uncertainties.
    values, *errors = np.split(table, np.flatnonzero(np.diff(table[:, 0]) < 0) + 1)
    if len(errors) != 1 or not np.array_equal(errors[0][:, 0], values[:, 0]):
        raise ProductError(f"{path} is cut off, or its two blocks of spectra differ in length. {_REMEDY}")
    day = xr.Dataset(
        {
            "reflectance": (("time", "wavelength"), values[:, 1:].T),
            "uncertainty": (("time", "wavelength"), errors[0][:, 1:].T),
            **{name: ("time", numbers(*labelled[label])) for label, name in _AIR.items()},
        },
        {"time": time.astype("datetime64[ns]"), "wavelength": values[:, 0]},
        {name: float(numbers(*labelled[label], 1)[0]) for label, name in _PLACE.items()},
    )
    day = day.dropna("time", how="all", subset=["reflectance"]).assign_attrs(
        site=" ".join(labelled["site"][1])
    )
    if not day.sizes["time"]:
        raise ProductError(f"{path} holds flags only: nothing was measured that day. Choose another day.")
    return day


def _rows(path: Path) -> tuple[dict[str, tuple[int, list[str]]], list[tuple[int, list[str]]]]:
    """The first row of each label, and the rows that begin with a wavelength."""
    lines = content_lines(read_text(path))
    clock = next((line for _, line in lines if line.lstrip('"').upper().startswith("UTC:")), "")
    separator = next((mark for mark in SEPARATORS if len(split_cells(clock, mark)) > 1), "\t")
    labelled: dict[str, tuple[int, list[str]]] = {}
    spectra = []
    for number, line in lines:
        label, *cells = split_cells(line, separator) or [""]
        if label.endswith(":"):
            labelled.setdefault(label[:-1].lower(), (number, cells))
        elif label[:1].isdigit() and "utc" in labelled:
            spectra.append((number, [label, *cells]))
    return labelled, spectra
