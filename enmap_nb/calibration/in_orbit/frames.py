"""Calibration datatakes: finding them, and taking their frames through the corrections of L1B."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from enmap_nb.errors import ProductError
from enmap_nb.formats import ProductRef
from enmap_nb.instrument.facts import LOST
from enmap_nb.l1b import chain, flags
from enmap_nb.l1b.parameters import Parameters as Switches
from enmap_nb.records import Finding


@dataclass(frozen=True)
class Result:
    """The result of one source: the tables with its changes, and what speaks for them.

    evidence : sentences for the report and for the new file of tables
    findings : warnings that someone must act on
    data : arrays to draw
    """

    tables: xr.Dataset
    evidence: list[str]
    metrics: dict[str, float] = field(default_factory=dict)
    data: xr.Dataset = field(default_factory=xr.Dataset)
    findings: list[Finding] = field(default_factory=list)


def by_source(products: Sequence[ProductRef]) -> dict[str, xr.Dataset]:
    """The latest L0 calibration datatake of each source, in the order of time."""
    opened = [product.open() for product in products if product.level == "l0"]
    tiles = [tile for tile in opened if tile.attrs["kind"] not in ("earth", "dark")]
    if not tiles:
        raise ProductError(
            f"{products[0]} is no L0 product of a calibration datatake, nor is any other input. "
            "Make them with 'enmap-nb process RAW --out DIR --to l0', and give DIR."
        )
    latest = {
        tile.attrs["kind"]: tile for tile in sorted(tiles, key=lambda tile: tile.attrs["datatake_start"])
    }
    if len({tile["counts"].shape[::2] for tile in latest.values()}) > 1:
        raise ProductError(
            f"The datatakes beside {products[0]} differ in bands or columns. Give one campaign."
        )
    return dict(sorted(latest.items(), key=lambda item: item[1].attrs["datatake_start"]))


def lit_lines(tile: xr.Dataset) -> np.ndarray:
    """Whether the shutter was open, for each line."""
    return tile["phase_source"].values[tile["line_phase"].values] != "shutter"


def corrected(
    tile: xr.Dataset, tables: xr.Dataset, lines: np.ndarray, last: str, **switches: bool
) -> xr.Dataset:
    """Some `lines` after L1B's corrections up to `last`, loaded; NaN where lost, saturated or bloomed."""
    tile = tile.isel(line=np.flatnonzero(lines))
    tile = tile.assign(earlier_counts=xr.full_like(tile["earlier_counts"], LOST))
    (tile,) = chain.correct_all([tile], tables, Switches.model_validate(switches), last=last)
    name = "radiance" if "radiance" in tile else "signal"
    loaded = tile[[name, "flags"]].compute()
    loaded[name].values[loaded["flags"].values & (flags.SATURATED | flags.BLOOMED) > 0] = np.nan
    return loaded


def radiance(tile: xr.Dataset, tables: xr.Dataset, lines: np.ndarray) -> np.ndarray:
    """Radiance (band, line, column) of some `lines` by these `tables`; NaN at defective pixels."""
    values = corrected(tile, tables, lines, "radiometric_referencing")["radiance"].values
    values.swapaxes(0, 1)[:, tables["defects"].values > 0] = np.nan
    return values


def mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The mean of the finite values; NaN, without a warning, where there are none."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.sum(values, axis, float, where=known) / known.sum(axis)


def by_band(values: np.ndarray, tables: xr.Dataset) -> xr.DataArray:
    """Values of (band) or (band, column), with the bands' coordinates."""
    return xr.DataArray(values, tables["coefficient"].coords, ("band", "column")[: values.ndim])
