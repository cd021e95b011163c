"""What a notebook ends with: its metrics for DVC, and the verdict at the head of its report."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enmap_nb import plots
from enmap_nb.model import cube, grid_dims
from enmap_nb.pipeline import report
from enmap_nb.plots.display import data_url
from enmap_nb.plots.images import colour_bands, stretch_of, to_rgba
from enmap_nb.scene import quality

# Our layer or attribute, DLR's attribute, the factor that makes ours comparable, and the digits shown.
_DLR_FIGURES = {
    "Aerosol optical thickness at 550 nm": ("aot550", "dlr_aot550", 1.0, 3),
    "Water vapour (cm)": ("water_vapour", "dlr_water_vapour_cm", 1.0, 3),
    "Geolocation RMSE, both axes (m)": ("geolocation_rmse_m", "dlr_ortho_rmse", math.sqrt(2), 0),
}


def conclude(
    file: Path, tiles: Sequence[xr.Dataset], metrics: Mapping[str, Any], warnings: Sequence[str]
) -> str:
    """Store the metrics in `file`, and return the head as HTML."""
    warnings = [*warnings, *_gathered(tiles, "warnings")]
    counts = {"tiles": len(tiles)} if tiles else {}
    figures = {key: _plain(value) for key, value in {**counts, **metrics}.items()}
    checked = {key: _plain(value) for key, value in quality.summarise(tiles, warnings).items()}
    file.parent.mkdir(parents=True, exist_ok=True)
    stored = json.dumps({**checked, **figures, "warnings": len(warnings)}, indent=1, ensure_ascii=False)
    file.write_text(stored + "\n", encoding="utf-8")
    if file.stem == "l2a" and tiles:
        _mean_spectrum(tiles[0]).to_csv(file.with_suffix(".csv"), float_format="%.6g")
    return report.render(
        "summary.html",
        rating=figures.get("quality", checked.get("quality")),
        warnings=list(dict.fromkeys([*_gathered(tiles, "reasons"), *warnings])),
        notes=_gathered(tiles, "notes"),
        quicklook=_quicklook(tiles) if tiles else None,
        beside_dlr=_beside_dlr(tiles, checked.get("quality")),
        figures=plots.table(figures).data,
    )


def _gathered(tiles: Sequence[xr.Dataset], key: str) -> list[str]:
    """The tiles' notes, warnings or reasons, each once, with its tiles named if they are not all."""
    tiles_of: dict[str, list[str]] = {}
    for tile in tiles:
        for text in {**tile.attrs, **(quality.verdict_of(tile) or {})}.get(key, []):
            tiles_of.setdefault(text, []).append(str(tile.attrs["tile"]))
    return [
        text if len(numbers) == len(tiles) else f"Tile {', '.join(numbers)}: {text}"
        for text, numbers in tiles_of.items()
    ]


def _beside_dlr(tiles: Sequence[xr.Dataset], rating: str | None) -> list[tuple[str, str, str]]:
    """Rows of a quantity, our value and DLR's, as means of the tiles; only what DLR states."""
    rows = []
    if ranks := [tile.attrs["dlr_overall_quality"] for tile in tiles if "dlr_overall_quality" in tile.attrs]:
        rows.append(("Rating", rating or "–", quality.RATINGS[min(max(ranks), 2)]))
    for label, (ours, theirs, factor, digits) in _DLR_FIGURES.items():
        if stated := [tile for tile in tiles if theirs in tile.attrs]:
            means = factor * _mean(stated, ours), _mean(stated, theirs)
            first, second = (f"{mean:.{digits}f}" if math.isfinite(mean) else "–" for mean in means)
            rows.append((label, first, second))
    return rows


def _mean(tiles: Sequence[xr.Dataset], name: str) -> float:
    """Of a layer or an attribute."""
    parts = [np.ravel(tile[name].values if name in tile else tile.attrs.get(name, np.nan)) for tile in tiles]
    means = [part[known].mean(dtype=float) for part in parts if (known := np.isfinite(part)).any()]
    return float(np.mean(means)) if means else math.nan


def _quicklook(tiles: Sequence[xr.Dataset]) -> str:
    bands = colour_bands(tiles).values
    return data_url(to_rgba(bands, stretch_of(bands)))


def _mean_spectrum(tile: xr.Dataset) -> pd.Series:
    """What `dvc plots` compares between runs."""
    sample = cube(tile).isel({dim: slice(None, None, 1 + tile.sizes[dim] // 128) for dim in grid_dims(tile)})
    mean = pd.DataFrame(sample.values.reshape(tile.sizes["band"], -1)).mean(axis=1)
    return mean.set_axis(pd.Index(tile["wavelength"].values, name="wavelength")).dropna().rename(sample.name)


def _plain(value: Any) -> Any:
    """A metric as JSON holds it: NaN is null, and six digits are enough."""
    if isinstance(value, np.generic | np.ndarray | xr.DataArray):
        value = np.asarray(value).tolist()
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
