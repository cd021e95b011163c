"""Pictures of the in-orbit calibration. Each shows a step's sentences, or that its datatake is missing."""

from collections.abc import Callable, Mapping

import holoviews as hv
import numpy as np
import pandas as pd
import xarray as xr
from IPython.display import display

from enmap_nb.calibration.in_orbit import frames
from enmap_nb.calibration.in_orbit.frames import Result
from enmap_nb.instrument.facts import DEFECTS
from enmap_nb.plots.charts import arranged, curves, table
from enmap_nb.plots.detector import by_detector, focal_plane


def show(result: Result | None, picture: Callable[[xr.Dataset], hv.Layout]) -> None:
    """Display what a step found, and its `picture` if it got far enough for one."""
    lines = (
        [*result.evidence, *map(str, result.findings)] if result else ["The campaign has no such datatake."]
    )
    display(table(pd.DataFrame({"finding": lines})))
    if result and result.data:
        display(picture(result.data))


def _stacked(*panels: hv.Element) -> hv.Layout:
    return arranged(panels)


def _percent_by_band(values: xr.DataArray, title: str) -> hv.Overlay:
    means = values.isel(column=0, drop=True).copy(data=100 * frames.mean(values.values, 1))
    return by_detector(means, title, "against the tables (%)")


def _places(codes: np.ndarray, names: tuple[str, ...], title: str) -> hv.Overlay:
    """Where on the detector each code but 0 lies."""
    found = {name: np.nonzero(codes == code) for code, name in enumerate(names) if code}
    points = {f"{name} ({band.size})": (column, band + 1) for name, (band, column) in found.items()}
    return curves(points, "column", "band", title, points=True)


def leds(data: xr.Dataset) -> hv.Layout:
    return _stacked(
        _places(data["new_defects"].values, DEFECTS, "New defective pixels"),
        by_detector(100 * data["nonlinearity"], "Non-linearity at full scale", "against the tables (%)"),
        _percent_by_band(data["gain_ratio"], "Ratio of the gains"),
    )


def dark(data: xr.Dataset) -> hv.Layout:
    return _stacked(focal_plane(data["excess"], "Dark signal above its reference", "counts"))


def deep_space(data: xr.Dataset) -> hv.Layout:
    swir = data.isel(band=data["detector"].values == "SWIR")
    lines = {name: (swir["wavelength"], swir[name]) for name in ("measured", "tabulated")}
    return _stacked(curves(lines, "wavelength (nm)", "counts", "Emission of the shutter", points=True))


def sphere(data: xr.Dataset) -> hv.Layout:
    middle = data.isel(column=data.sizes["column"] // 2).sortby("wavelength")
    lines = {name: (middle["wavelength"], middle[name]) for name in ("measured", "fitted")}
    return _stacked(
        curves(lines, "wavelength (nm)", "mW m-2 sr-1 nm-1", "The doped sphere, middle column"),
        focal_plane(data["shift"], "Wavelength against the tables", "nm"),
    )


def lamps(data: xr.Dataset) -> hv.Layout:
    burn_in = {"lamps": (data["seconds"], data["brightness"])}
    panels = [curves(burn_in, "time (s)", "relative brightness", "Burn-in", points=True)]
    return _stacked(*panels, *([_percent_by_band(data["ratio"] - 1, "Lamps")] if "ratio" in data else []))


def sun(data: xr.Dataset) -> hv.Layout:
    return _stacked(_percent_by_band(data["ratio"] - 1, "Sun diffuser"))


def trends(rows: pd.DataFrame) -> hv.Layout:
    """The table of `calibration.updates.trends`."""
    labels = {"response": "response (%)", "shift": "wavelength (nm)", "defects": "defective pixels"}
    rows = rows.assign(year=rows["time"].dt.year + (rows["time"].dt.dayofyear - 1) / 365.25)
    panels = []
    for name, label in labels.items():
        lines = {detector: (own["year"], own[name]) for detector, own in rows.groupby("detector", sort=False)}
        panels.append(
            (curves(lines, "", "") * curves(lines, "", "", points=True)).opts(
                xlabel="year",
                ylabel=label,
                frame_width=640,
                frame_height=150,
                show_grid=True,
                legend_position="right",
            )
        )
    return _stacked(*panels)


def stripes(found: xr.Dataset, name: str) -> hv.Layout:
    """The result of `calibration.in_orbit.stripes.find`."""
    return _stacked(
        focal_plane(
            100 * found["deviation"], f"{name}: each pixel against its surroundings", "%", cmap="RdBu_r"
        ),
        _places(found["verdict"].values, ("good", "striped", "defective"), f"{name}: pixels found"),
    )


def stripes_of_all(found: Mapping[str, xr.Dataset]) -> None:
    """Display the result of `stripes.find_in_all`, frame by frame."""
    for name, result in found.items():
        display(stripes(result, name))
