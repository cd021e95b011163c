"""Views of the atmospheric correction."""

from collections.abc import Sequence

import dask
import holoviews as hv
import numpy as np
import xarray as xr
from IPython.display import HTML

from enmap_nb.l2a import atmosphere, inversion, uncertainty
from enmap_nb.l2a.bands import smile
from enmap_nb.model import BACKGROUND, band_index
from enmap_nb.plots.charts import arranged, curves, spectra
from enmap_nb.plots.images import TRUE_COLOUR, before_after, flags, image
from enmap_nb.plots.mosaic import MOST_TILES
from enmap_nb.scene.stage import arguments_of

Tiles = Sequence[xr.Dataset]


def maps(tiles: Tiles, *names: str) -> hv.Layout | HTML:
    """The named layers that the tiles have, two in a row."""
    panels = []
    for name in names:
        if layers := [_inside(tile, name) for tile in tiles if name in tile]:
            title = str(layers[0].attrs.get("long_name", name)).capitalize()
            panels.append((flags if "flag_values" in layers[0].attrs else image)(layers, title))
    return arranged(panels, 2) if panels else _unchanged()


def mask_overview(tiles: Tiles) -> list[xr.DataArray]:
    """All masks as one layer of classes, for `plots.flags`."""
    meanings = ("background", "cloud", "land", "water", "haze", "snow", "cirrus", "shadow")
    overviews = []
    for tile in tiles[:MOST_TILES]:
        code = xr.where(tile["classes"] == BACKGROUND, 0, tile["classes"] + 1)
        for name in ("haze", "cirrus", "snow", "cloud_shadow", "cloud"):
            code = code.where(tile[name] == 0, meanings.index(name.removeprefix("cloud_")))
        attrs = {"flag_values": np.arange(len(meanings)), "flag_meanings": " ".join(meanings)}
        overviews.append(code.drop_attrs().assign_attrs(attrs))
    return overviews


def effect(
    before: Tiles, after: Tiles, step: str, wavelengths: Sequence[float] = TRUE_COLOUR
) -> hv.Layout | HTML:
    """Reflectance without and with a step: as composites, or as one band if one wavelength [nm] is given."""
    if all(_same_result(*pair) for pair in zip(before, after)):
        return _unchanged()
    sides = [[_reflectance(tile, wavelengths) for tile in side[:MOST_TILES]] for side in (before, after)]
    pairs = [dask.compute(*pair) for pair in zip(*sides)]  # the two sides read the same radiance
    sides = [list(side) for side in zip(*pairs)]
    if len(wavelengths) == 1:
        titles = (f"{wavelengths[0]:.0f} nm without {step}", "and with it")
        first, second = ([tile["reflectance"][0] for tile in side] for side in sides)
        return before_after(first, second, titles=titles, cmap="gray")
    return before_after(sides[0], sides[1], wavelengths, (f"Without {step}", "and with it"))


def terrain_effect(tiles: Tiles) -> hv.Layout | HTML:
    """Infrared and red reflectance without and with the correction for slopes."""
    alone = _without(tiles, "background")
    return effect(_without(alone, "illumination"), alone, "terrain correction", (1650, 865, 660))


def adjacency_effect(tiles: Tiles) -> hv.Layout | HTML:
    """The near infrared without and with the light of the surroundings taken off."""
    return effect(_without(tiles, "background"), tiles, "adjacency correction", [865])


def budget(tile: xr.Dataset, examples: dict[str, xr.DataArray]) -> hv.Overlay:
    """The uncertainty budget of one of the `examples`. `tile` is the result of `estimate_uncertainty`."""
    name = "typical land" if "typical land" in examples else next(iter(examples), "no data")
    calibration = arguments_of(tile)["l2a.calibration_uncertainty"]
    spectrum = examples.get(name)
    if spectrum is not None and len(spectrum) != tile.sizes["band"]:  # one detector left the overlap
        tile = tile.sel(band=spectrum["band"].values)
    terms = uncertainty.budget(tile, spectrum, calibration=calibration)
    return spectra(
        {str(term): terms[term] for term in terms}, f"Uncertainty of {name}", "reflectance, one sigma"
    )


def transmittance(tiles: Tiles) -> hv.Overlay:
    """What the typical atmosphere of the tiles passes and adds."""
    table = atmosphere.bands_of(tiles[0])
    functions = table.at(*atmosphere.typical_state(tiles))
    top = table.solar_irradiance * np.cos(np.radians(table.directions.centre[0]))
    lines = {
        "transmittance, down and up": functions.flux * functions.transmittance / top,
        "path reflectance": np.pi * functions.path_radiance / top,
        "spherical albedo": functions.spherical_albedo,
    }
    gaps = np.flatnonzero(np.diff(table.wavelength) > 3 * table.fwhm[1:]) + 1
    x = np.insert(table.wavelength, gaps, np.nan)
    shown = {
        name: (x, np.insert(np.where(table.modelled, y, np.nan), gaps, np.nan)) for name, y in lines.items()
    }
    return curves(shown, "wavelength (nm)", "share of the light", "The scene's atmosphere")


def shifts(tile: xr.Dataset, measured: xr.DataArray) -> hv.Overlay:
    """The measured shift of the oxygen band across the track, beside the product's smile."""
    lines = {"measured": (measured["column"], measured.values)}
    if smile.stated(tile) is not None:
        lines["the product's smile"] = (measured["column"], smile.at_oxygen(tile, measured))
    return curves(lines, "detector column", "true − labelled (nm)", "Shift at 760 nm", points=True)


def _without(tiles: Tiles, name: str) -> list[xr.Dataset]:
    return [tile.drop_vars(name, errors="ignore") for tile in tiles]


def _inside(tile: xr.Dataset, name: str) -> xr.DataArray:
    """A layer without the tile's empty corners, which would hide its neighbour."""
    layer, seen = tile[name], tile["classes"] != BACKGROUND
    return layer.where(seen, 255) if "flag_values" in layer.attrs else layer.where(seen)


def _reflectance(tile: xr.Dataset, wavelengths: Sequence[float]) -> xr.Dataset:
    bands = [band_index(tile, wavelength) for wavelength in wavelengths]
    return inversion.invert(tile.isel(band=bands))[["reflectance"]]


def _same_result(before: xr.Dataset, after: xr.Dataset) -> bool:
    return (
        before.variables.keys() == after.variables.keys()
        and all(before[name].data is after[name].data for name in ("radiance", "aot550"))
        and np.array_equal(before["wavelength"], after["wavelength"])
    )


def _unchanged() -> HTML:
    return HTML("<p><em>This step is switched off, or found nothing to correct.</em></p>")
