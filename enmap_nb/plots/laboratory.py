"""The figures of the pre-flight characterisation, redrawn from the laboratory's fits."""

from collections.abc import Callable, Mapping
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from enmap_nb.calibration.laboratory import geometric, spectral
from enmap_nb.calibration.laboratory.fits import normalised
from enmap_nb.calibration.laboratory.radiometric import Radiometry
from enmap_nb.formats.instrument.scans import Campaign
from enmap_nb.instrument.facts import GAINS
from enmap_nb.instrument.optics import line_spread
from enmap_nb.plots.charts import arranged, curves, together
from enmap_nb.plots.validation import NOTHING, View

NM = "wavelength (nm)"
Lines = dict[str, tuple[Any, Any]]


def _each(results: Mapping[str, Any], draw: Callable[[str, Any], hv.Overlay]) -> View:
    charts = [draw(name, result) for name, result in results.items()]
    return arranged(charts) if charts else NOTHING


def _spread(size: int, count: int) -> np.ndarray:
    return np.unique(np.linspace(0, size - 1, count).round().astype(int))


def _by_column(x: xr.DataArray, y: xr.DataArray) -> Lines:
    return {f"column {int(y['column'][c])}": (x[:, c], y[:, c]) for c in _spread(y.sizes["column"], 5)}


def _by_row(wavelength: xr.DataArray, y: xr.DataArray) -> Lines:
    centres = wavelength.mean("column") if "column" in wavelength.dims else wavelength
    rows = np.flatnonzero(np.isfinite(centres.values))
    return {
        f"{float(centres[r]):.0f} nm": (y["column"], y[r]) for r in rows[_spread(rows.size, 9)[[1, 4, -2]]]
    }


def _fitted(points: Lines, lines: Lines, xlabel: str, ylabel: str, title: str) -> hv.Overlay:
    return together(curves(points, xlabel, ylabel, title, points=True), curves(lines, xlabel, ylabel))


def responses(campaign: Campaign) -> View:
    """Three neighbouring rows' responses, with Gaussians of the fitted centre and width."""

    def draw(name: str, scan: xr.Dataset) -> hv.Overlay:
        scan = scan.isel(column=[scan.sizes["column"] // 2]).sortby("wavelength")
        fits = spectral.fit_responses(scan).dropna("row")
        points, lines = {}, {}
        for row in fits["row"].values[fits.sizes["row"] // 3 :][:3]:
            centre, fwhm = (float(fits[key].sel(row=row)[0]) for key in ("centre", "fwhm"))
            near = scan.isel(step=np.abs(scan["wavelength"].values - centre) < 2 * fwhm)
            signal = normalised(near).sel(row=row)[:, 0]
            points[f"row {row}"] = near["wavelength"], signal / signal.max()
            lines[f"row {row}, fit"] = (
                near["wavelength"],
                0.5 ** ((2 * (near["wavelength"] - centre) / fwhm) ** 2),
            )
        return _fitted(points, lines, NM, "response", f"{name} spectral responses")

    return _each(
        {scan.attrs["detector"]: scan for scan in campaign.scans if scan.attrs["kind"] == "spectral"}, draw
    )


def dispersion(dispersions: Mapping[str, spectral.Dispersion]) -> View:
    def draw(name: str, found: spectral.Dispersion) -> hv.Overlay:
        states = {"in air of 950 hPa": spectral.REFERENCE_PRESSURE, "in vacuum": 0}
        lines = {
            state: (found.fits["row"], found.at(hpa)["centre"].mean("column"))
            for state, hpa in states.items()
        }
        return curves(lines, "row", NM, f"{name} centres")

    return _each(dispersions, draw)


def sampling_and_width(bands: Mapping[str, xr.Dataset]) -> View:
    def draw(name: str, vacuum: xr.Dataset) -> hv.Overlay:
        middle = vacuum.isel(column=vacuum.sizes["column"] // 2)
        steps = abs(middle["centre"].diff("row"))
        lines = _by_column(vacuum["smooth"], vacuum["fwhm"])
        lines["sampling distance"] = (
            middle["smooth"][1:],
            steps.where(abs(middle["row"].diff("row")).values == 1),
        )
        return curves(lines, NM, "nm", f"{name} widths and sampling")

    return _each(bands, draw)


def smile(bands: Mapping[str, xr.Dataset]) -> View:
    lines = {
        name: (vacuum["smooth"].mean("column"), spectral.smile(vacuum)) for name, vacuum in bands.items()
    }
    return curves(lines, NM, "peak to valley (sampling distances)", "Smile")


def smile_signatures(bands: Mapping[str, xr.Dataset]) -> View:
    def draw(name: str, vacuum: xr.Dataset) -> hv.Overlay:
        lines = _by_row(vacuum["smooth"], vacuum["centre"] - vacuum["centre"].mean("column"))
        return curves(lines, "column", "centre less its mean (nm)", f"{name} smile and fringes")

    return _each(bands, draw)


def line_spreads(campaign: Campaign, sights: Mapping[str, geometric.Sight]) -> View:
    def draw(name: str, _: geometric.Sight) -> hv.Overlay:
        points, lines = {}, {}
        for way in ("across", "along"):
            scan = campaign.of(f"edge_{way}", name)[1].sortby("angle")
            scan = scan.isel(row=[scan.sizes["row"] // 2], column=[scan.sizes["column"] // 2])
            fit, rise = geometric.fit_edges(scan).squeeze(), normalised(scan).values.ravel()
            x = (scan["angle"].values - float(fit["angle"])) / geometric.PIXEL
            middles, width = (x[1:] + x[:-1]) / 2, float(fit["width"])
            points[way] = middles, np.diff(rise) / np.diff(x) / (rise[-1] - rise[0])
            lines[f"{way}, fit"] = middles, line_spread(middles / width, float(fit["blur"]) / width) / width
        return _fitted(points, lines, "distance (pixels)", "response", f"{name} line spread").opts(
            xlim=(-3, 3)
        )

    return _each(sights, draw)


def lines_of_sight(sights: Mapping[str, geometric.Sight], way: str, layer: str, label: str) -> View:
    """A layer of `Sight.across` or `Sight.along` over the field, as the median of the rows."""
    medians = {name: getattr(sight, way)[layer].median("row") for name, sight in sights.items()}
    lines = {name: (values["column"], values) for name, values in medians.items()}
    return curves(lines, "column", label, f"Line of sight {way} the track", points=True) if lines else NOTHING


def edges(sights: Mapping[str, geometric.Sight], way: str, layer: str, label: str) -> View:
    """A layer of `Sight.across` or `Sight.along` over wavelength; `angle` is shown as keystone."""

    def draw(name: str, sight: geometric.Sight) -> hv.Overlay:
        fits = getattr(sight, way)
        values = (
            (fits[layer] - fits[layer].mean("row")) / geometric.PIXEL if layer == "angle" else fits[layer]
        )
        return curves(_by_column(fits["wavelength"], values), NM, label, f"{name}, {way} the track")

    return _each(sights, draw)


def coefficients(radiometry: Mapping[str, Radiometry]) -> View:
    def draw(name: str, found: Radiometry) -> hv.Overlay:
        wavelength, measured, absorbed = (found.sphere[key] for key in ("wavelength", "measured", "absorbed"))
        points = {
            "measured": (wavelength, measured.where(~absorbed)),
            "left out": (wavelength, measured.where(absorbed)),
        }
        lines = {"fit": (wavelength, found.coefficient(wavelength.values))}
        return _fitted(points, lines, NM, "mW m⁻² sr⁻¹ nm⁻¹ a count", f"{name} coefficients")

    return _each(radiometry, draw)


def non_uniformity(radiometry: Mapping[str, Radiometry]) -> View:
    def draw(name: str, found: Radiometry) -> hv.Overlay:
        lines = _by_row(found.sphere["wavelength"], found.sphere["non_uniformity"])
        return curves(lines, "column", "relative response", f"{name} non-uniformity")

    return _each(radiometry, draw)


def performance(
    radiometry: Mapping[str, Radiometry],
    bands: Mapping[str, xr.Dataset],
    layers: Mapping[str, str],
    label: str,
) -> View:
    """Layers of `Radiometry.performance`, by their names in the legend, for both gains."""

    def draw(name: str, found: Radiometry) -> hv.Overlay:
        figures = found.performance(bands[name])
        lines: Lines = {}
        for layer, legend in layers.items():
            parts = (
                {f"{legend}, {gain} gain": figures[layer].sel(gain=gain) for gain in GAINS}
                if "gain" in figures[layer].dims
                else {legend: figures[layer]}
            )
            lines |= {key: (figures["wavelength"], values) for key, values in parts.items()}
        return curves(lines, NM, label, name, logy=True)

    return _each(radiometry, draw)


def polarisation(
    sensitivity: Mapping[str, xr.DataArray], dispersions: Mapping[str, spectral.Dispersion]
) -> View:
    def draw(name: str, found: xr.DataArray) -> hv.Overlay:
        wavelength = dispersions[name].wavelength(spectral.REFERENCE_PRESSURE, found["row"], found["column"])
        return curves(_by_column(wavelength, 100 * found), NM, "sensitivity (%)", f"{name} polarisation")

    return _each(sensitivity, draw)


def stray_light(matrices: Mapping[str, xr.Dataset], kind: str, axis: str) -> View:
    def draw(name: str, matrix: np.ndarray) -> hv.Overlay:
        lines = {
            f"from {axis} {source}": (
                np.arange(len(matrix)),
                np.where(matrix[:, source] > 0, matrix[:, source], np.nan),
            )
            for source in _spread(len(matrix), 5)[1:-1]
        }
        return curves(lines, axis, "share of the source", f"{name} {kind} stray light", logy=True)

    return _each({name: found[kind].values for name, found in matrices.items() if kind in found}, draw)
