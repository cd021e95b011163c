"""Accuracy, precision and uncertainty of spectra against a reference (Vermote and Kotchenova 2008)."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

# Where the atmosphere absorbs little [nm].
WINDOWS = ((400, 890), (1000, 1080), (1200, 1300), (1500, 1750), (2080, 2350))


def in_windows(wavelength: np.ndarray) -> np.ndarray:
    return np.any([(wavelength >= low) & (wavelength <= high) for low, high in WINDOWS], axis=0)


def by_band(measured: xr.DataArray, reference: xr.DataArray) -> xr.Dataset:
    """Statistics over `sample` of two arrays (band, sample), from the samples that both have.

    `accuracy` is the mean difference, `precision` its standard deviation and `uncertainty` its root mean
    square. `gain` is the ratio of the means.

    The first three have the unit of the arrays. The reference is taken to be free of error.

    Vermote and Kotchenova (2008), J. Geophys. Res. 113, doi:10.1029/2007JD009662.
    """
    difference = (measured - reference).astype(float)
    count = difference.count("sample")
    some = count.where(count > 0)
    accuracy = difference.sum("sample") / some
    level = reference.where(difference.notnull()).sum("sample", dtype=float) / some
    return xr.Dataset(
        {
            "accuracy": accuracy,
            "precision": np.sqrt(((difference - accuracy) ** 2).sum("sample") / (count - 1).where(count > 1)),
            "uncertainty": np.sqrt((difference**2).sum("sample") / some),
            "reference": level,
            "gain": 1 + accuracy / level.where(level > 0),
            "count": count,
        }
    )


def summary(statistics: xr.Dataset, prefix: str) -> dict[str, float]:
    """One figure of each kind for the bands in the `WINDOWS`; none if no band there has a sample."""
    clear = statistics.isel(
        band=in_windows(statistics["wavelength"].values) & (statistics["count"].values > 0)
    )
    if not clear.sizes["band"]:
        return {}
    return {
        f"{prefix}_gain_error_percent": 100 * float(clear["gain"].median() - 1),
        f"{prefix}_accuracy": float(clear["accuracy"].mean()),
        f"{prefix}_precision": float(np.sqrt((clear["precision"] ** 2).mean())),
        f"{prefix}_uncertainty": float(np.sqrt((clear["uncertainty"] ** 2).mean())),
    }


def write_table(statistics: xr.Dataset, path: Path) -> Path:
    """The variables that are by band, as CSV with a row for each wavelength [nm]."""
    columns = {
        name: values.values for name, values in statistics.data_vars.items() if values.dims == ("band",)
    }
    table = pd.DataFrame(columns, pd.Index(statistics["wavelength"].values, name="wavelength"))
    path.parent.mkdir(parents=True, exist_ok=True)
    table.sort_index().to_csv(path, float_format="%.6g", lineterminator="\n")
    return path


def write_tables(by_kind: Mapping[str, xr.Dataset], folder: Path) -> Path:
    """`write_table` for each kind of comparison, as `<folder>/<kind>.csv`."""
    for kind, statistics in by_kind.items():
        write_table(statistics, folder / f"{kind}.csv")
    return folder


def summaries(by_kind: Mapping[str, xr.Dataset]) -> dict[str, float]:
    """`summary` of each kind of comparison, under its name."""
    return {name: value for kind, one in by_kind.items() for name, value in summary(one, kind).items()}
