"""From L1B to L2A: cases and scores."""

import numpy as np
import rasterio
from rasterio.transform import from_origin

from enmap_nb import formats
from enmap_nb.formats.enmap import extras
from enmap_nb.geometry import geoid
from enmap_nb.instrument.bands import band_set
from enmap_nb.scene import viewing
from enmap_nb.scene.parameters import Parameters as Dem
from enmap_nb.simulate.tiles import simulate_l1b
from testbed import Figure
from testbed.scenes import land_scenes as scenes
from testbed.scenes.l2a import correct, solved, to_l1c, unfinished
from testbed.scenes.land_scenes import rms
from testbed.scenes.pasadena import within

EVERY = band_set()["wavelength"].values
WAVELENGTHS = [432, 480, 555, 670, *EVERY[(EVERY > 740) & (EVERY < 1190)], 1245, 1367, 1640, 2140, 2215]


def simulated(folder, lines=96, columns=128):
    """A simulation and the path of its DEM."""
    simulation = simulate_l1b(
        lines, columns, tiles=2, wavelengths=WAVELENGTHS, tilt=15, smile=True, noisy=True
    )
    return simulation, simulation.write_dem(folder / "dem.tif")


def as_from_dlr(tile, folder):
    """The tile after a journey through DLR's files alone."""
    formats.write_product(tile, folder)
    for file in (*folder.glob(f"*{extras.LISTING}"), *folder.glob(f"*{extras.ARRAYS}")):
        file.unlink()
    opened = formats.open_product(folder)
    assert not viewing.ATTRIBUTES.keys() & opened.keys()
    return opened


def routes(simulation, dem, folder):
    bare = to_l1c(simulation.tiles, Dem(files=[dem]))
    ours = [
        tile.compute() for tile in correct([viewing.complete(tile, Dem(files=[dem])) for tile in bare], dem)
    ]
    theirs = [as_from_dlr(tile, folder / str(index)) for index, tile in enumerate(bare)]
    theirs = unfinished(theirs, dem)
    assert all("column_shift" in tile and "illumination" in tile for tile in theirs)
    apart = max(
        np.nanmax(np.abs(a["reflectance"].values - b["reflectance"].values)) for a, b in zip(ours, theirs)
    )
    yield Figure(
        "Largest difference between the L1B route and DLR's layers", apart, "simulation", at_most=0.002
    )

    errors = [(tile["reflectance"] - simulation.reflectance_on(tile).values) for tile in ours]
    land = [error.where(tile["classes"] == 1) for error, tile in zip(errors, ours)]
    pooled = np.hstack([error.values.reshape(len(error), -1) for error in land])
    bias = np.ma.median(np.ma.masked_invalid(pooled), axis=1)
    wavelength, swir = ours[0]["wavelength"].values, ours[0]["detector"].values == "SWIR"
    yield Figure(
        "Largest bias of a window band", np.abs(bias[within(wavelength)]).max(), "simulation", at_most=0.005
    )
    overlap = within(wavelength, [(900, 995)])
    step = abs(bias[overlap & swir].mean() - bias[overlap & ~swir].mean())
    yield Figure("Step between the detectors", step, "simulation", at_most=0.002)

    first, second = (error.isel(band=within(wavelength)) for error in errors)
    seam = [
        np.nanmean(np.abs((upper.shift(y=1) - lower).values), axis=(1, 2))
        for upper, lower in ((first.reindex_like(second), second), (first, first))
    ]
    yield Figure(
        "Error's step across the seam, over that between other rows",
        seam[0].mean() / seam[1].mean(),
        "simulation",
        at_most=1.5,
    )
    truth = np.mean([simulation.truth(index)["aot550"].mean() for index in range(2)])
    found = np.mean([tile["aot550"].mean() for tile in ours])
    yield Figure(
        "Aerosol thickness: error over 0.03 + 10 %",
        abs(found - truth) / (0.03 + 0.1 * truth),
        "simulation",
        at_most=1,
    )


def cut_in_two(data):
    """Tiles that are cut from one scene must give that scene's result."""
    ground = np.pad(scenes.potsdam(data), ((0, 0), (0, 64), (0, 32)), mode="symmetric")
    ground[:, 70:] *= 0.5
    hills = 200 + 150 * np.sin(np.indices((128, 96))[0] / 9)
    whole = scenes.seen_by_enmap(scenes.CASES[1], ground).assign(elevation=(("y", "x"), hills))
    whole = scenes.some_bands(whole, *WAVELENGTHS)
    halves = [
        whole.isel(y=rows).assign_attrs(tile=n) for n, rows in enumerate((slice(67), slice(67, None)), 1)
    ]
    joined = np.concatenate([tile["reflectance"].values for tile in correct(halves)], axis=1)
    apart = (joined - correct([whole])[0]["reflectance"].values)[within(whole["wavelength"].values), 65:69]
    yield Figure(
        "Two tiles against the uncut scene, at the seam: RMS", rms(apart), "simulation", at_most=0.0005
    )


def pressures(folder):
    south_of_india, dead_sea = (79.0, 3.0), (35.5, 31.5)
    undulation = float(geoid.undulation(*south_of_india))
    for name, place, height, datum, given, expected in (
        (f"at sea level, the geoid at {undulation:.0f} m", south_of_india, 0, "geoid", "auto", 1013.25),
        ("there, from ellipsoidal heights", south_of_india, undulation, "ellipsoid", "auto", 1013.25),
        ("430 m below sea level", dead_sea, -430, "geoid", "auto", 1065.99),
        ("there, given as 1050 hPa", dead_sea, -430, "geoid", 1050, 1050),
    ):
        path = folder / f"{datum}{height:.0f}.tif"
        grid = {"transform": from_origin(place[0] - 0.5, place[1] + 0.5, 0.1, 0.1), "crs": "EPSG:4326"}
        with rasterio.open(path, "w", "GTiff", 10, 10, 1, dtype="float32", **grid) as dem:
            dem.write(np.full((1, 10, 10), height, "f4"))
        dem = Dem(files=[path], datum=datum)
        tiles = simulate_l1b(24, 24, wavelengths=[480, 555, 660, 865], centre=place, weather=None).tiles
        (tile,) = solved([viewing.complete(tile, dem) for tile in to_l1c(tiles, dem)], pressure=given)
        error = abs(tile.attrs["surface_pressure"] - expected)
        yield Figure(f"Pressure {name}: error", error, "model", "hPa", at_most=0.5)
