"""Products in and out

A real DLR L2A crop (224 bands, with all quality layers) is written in every output format and read back by
us and by other programs. Differences are against the counts in DLR's file, as GDAL reads it. The crop has no
XML, so it is given the band table of another 2022 scene. The netCDF file goes through the IOOS compliance
checker for CF 1.11, and the STAC item through pystac with no network.
"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import get_args

import numpy as np
import rasterio
import xarray as xr

from enmap_nb.formats import find_products, open_product, text, write_product
from enmap_nb.formats.parameters import OutputParameters
from enmap_nb.formats.raster import grids
from testbed import Figure, real_data
from testbed.scores.products import cf_findings, stac_schemas_met

FORMATS = get_args(OutputParameters.model_fields["format"].annotation)


def _gdal(path):
    with rasterio.open(path) as image:
        values = image.read(masked=True) * np.array(image.scales)[:, None, None]
        return values.filled(np.nan), [float(image.tags(band)["wavelength"]) for band in image.indexes]


def _spectral(path):
    import spectral

    image = spectral.envi.open(str(path.with_suffix(".HDR")))
    values = np.asarray(image.load()).transpose(2, 0, 1)
    ignored = float(image.metadata["data ignore value"]) / image.scale_factor
    return np.where(np.isclose(values, ignored), np.nan, values), image.bands.centers


def _dataset(dataset):
    return dataset["reflectance"].values, dataset["wavelength"].values


READERS = {
    "enmap-nb": (FORMATS, lambda path: _dataset(open_product(path.parent))),
    "GDAL": (("geotiff", "cog", "bsq", "bil", "bip", "jpeg2000"), _gdal),
    "spectral": (("bsq", "bil", "bip"), _spectral),
    "xarray-enmap": (("geotiff", "cog"), lambda path: _dataset(xr.open_dataset(path.parent, engine="enmap"))),
    "xarray": (("netcdf", "zarr"), lambda path: _dataset(xr.open_dataset(path))),
}


def measure():
    crop = find_products(real_data() / "enmap/l2a_hyspecnet")[0]
    table = text.read_table(real_data() / "enmap/instrument/bands_L2A_2022-06-12.csv", ["centre_nm"])
    centres = table.numbers("centre_nm")
    bands = grids.band_coordinates(centres, table.numbers("fwhm_nm"), grids.guess_detector(centres))
    tile = crop.open().assign_coords(bands)
    with rasterio.open(crop.path) as image:
        counts = image.read()
    with TemporaryDirectory() as temporary:
        cubes = {}
        for container in FORMATS:
            folder = write_product(tile, Path(temporary, container), OutputParameters(format=container))
            item = json.loads(next(folder.glob("*STAC.JSON")).read_text())
            cubes[container] = folder / item["assets"]["spectral_image"]["href"]
        for reader, (containers, read) in READERS.items():
            wrong = 0
            for container in containers:
                values, wavelengths = read(cubes[container])
                wrong += int((np.nan_to_num(np.rint(values * 1e4), nan=-32768) != counts).sum())
                wrong += int((np.asarray(wavelengths) != centres).sum())
            what = f"Samples and wavelengths that {reader} reads differently ({', '.join(containers)})"
            yield Figure(what, wrong, "real", at_most=0)
        yield Figure("Findings of the CF checker", len(cf_findings(cubes["netcdf"])), "model", at_most=0)
        yield Figure("STAC schemas met: item, eo, projection", stac_schemas_met(item), "model", at_least=3)
