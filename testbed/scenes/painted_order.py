"""A real in-orbit L1B's metadata as an order, with its mean spectrum painted through its RPCs by GDAL."""

from functools import cache

import numpy as np
from defusedxml import ElementTree
from pyproj import Transformer
from rasterio.transform import RPCTransformer
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline

from enmap_nb.atmosphere import solar
from enmap_nb.formats.raster.images import open_dataset
from testbed.scenes.dlr_scene import gdal_rpc

FULL, SMALL = (1024, 1000), (128, 128)
VNIR_BANDS = 91
ELEVATION, SUN_ZENITH, SUN_DISTANCE, DLR_VAPOUR = 1722.85, 13.56, 1.0151, 1.066
CONTRAST = 0.15
CRS, WEST, NORTH, CELL, CELLS = 32638, 398_000.0, 1_804_000.0, 10.0, 4000  # of the texture
TO_MAP = Transformer.from_crs(4326, CRS, always_xy=True)
QUALITY = {"CLASSES": 1} | dict.fromkeys(
    ("CLOUD", "CLOUDSHADOW", "HAZE", "CIRRUS", "SNOW", "TESTFLAGS_VNIR", "TESTFLAGS_SWIR"), 0
)


def metadata(data):
    return next((data / "enmap" / "in_orbit").glob("*METADATA.XML"))


def spectrum(data):
    """Centres and widths [nm], and the scene's mean radiance [mW m-2 sr-1 nm-1], in detector order."""
    root = ElementTree.parse(metadata(data)).getroot()
    return *_bands(root)[:2], 1000 * _numbers(root, "product/bandStatistics/bandID", "mean")


def texture(x, y):
    """The ground's pattern at map coordinates: waves of 0.2 to 3 km, between ±1.5, with a sigma of 0.85."""
    return ndimage.map_coordinates(_waves(), [(NORTH - y) / CELL, (x - WEST) / CELL], order=1)


def cirrus_signal(x, y):
    """Thin cirrus at 1380 nm: streaks of up to 0.015, with clear sky between them."""
    phase = 2 * np.pi * (x / 2600 + y / 7000) + np.sin(2 * np.pi * y / 3100)
    return 0.015 * np.clip(0.4 + 0.6 * np.sin(phase), 0, None)


def cirrus_slopes(wavelength):
    """Each band's cirrus over that at 1380 nm. They are not the processor's typical values."""
    return np.interp(wavelength, (1340, 1360, 1395, 1460, 1800, 1950), (2.0, 1, 1, 1.3, 1.3, 1.0))


def write(data, folder, shape=SMALL, *, cirrus=False):
    """The order, of the first `shape` lines and columns, in DLR's layout. Returns its folder."""
    source = metadata(data)
    prefix = source.name.removesuffix("-METADATA.XML")
    folder = folder / prefix
    folder.mkdir(parents=True)
    tree = ElementTree.parse(source)
    root = tree.getroot()
    wavelength, fwhm, gain, offset = _bands(root)
    mean = _numbers(root, "product/bandStatistics/bandID", "mean")
    white = solar.band_irradiance(wavelength, fwhm) * np.cos(np.radians(SUN_ZENITH)) / SUN_DISTANCE**2
    models = [gdal_rpc(band) for band in root.findall("product/navigation/RPC/bandID")]
    if shape != FULL:
        _shrink(root, models[0], shape)
    tree.write(folder / source.name, encoding="UTF-8", xml_declaration=True)

    def image(name, count, dtype):
        size = {"height": shape[0], "width": shape[1], "count": count, "dtype": dtype}
        return open_dataset(folder / f"{prefix}-{name}.TIF", "w", driver="GTiff", interleave="band", **size)

    for detector, bands in (("VNIR", range(VNIR_BANDS)), ("SWIR", range(VNIR_BANDS, len(mean)))):
        with image(f"SPECTRAL_IMAGE_{detector}", len(bands), "uint16") as target:
            for number, band in enumerate(bands, 1):
                x, y = _on_map(models[band], shape)
                radiance = mean[band] * (1 + CONTRAST * texture(x, y))
                if cirrus:
                    veil = cirrus_slopes(wavelength[band]) * cirrus_signal(x, y)
                    radiance = radiance * (1 - veil) + veil * white[band] / (1000 * np.pi)
                counts = np.rint((radiance - offset[band]) / gain[band])
                target.write(counts.clip(1, 65535).astype("u2"), number)
        with image(f"QL_PIXELMASK_{detector}", len(bands), "uint8") as target:
            target.write(np.zeros((len(bands), *shape), "u1"))
    for name, value in QUALITY.items():
        with image(f"QL_QUALITY_{name}", 1, "uint8") as target:
            target.write(np.full((1, *shape), value, "u1"))
    return folder


@cache
def _waves():
    random, count = np.random.default_rng(0), 40
    length, turn = np.geomspace(200, 3000, count), random.uniform(0, 2 * np.pi, count)
    steps = 2j * np.pi * CELL * np.arange(CELLS)[:, None] / length
    down = np.exp(steps * np.sin(turn) + 1j * random.uniform(0, 2 * np.pi, count)).astype("c8")
    across = np.exp(steps * np.cos(turn)).astype("c8")
    waves = down.real @ across.real.T - down.imag @ across.imag.T
    return 1.5 * np.tanh(waves / np.float32(1.2 * np.sqrt(count / 2)))


def _numbers(root, path, name):
    return np.array([float(band.findtext(name)) for band in root.findall(path)])


def _bands(root):
    names = ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand")
    return [_numbers(root, "specific/bandCharacterisation/bandID", name) for name in names]


def _on_ground(rpc, lines, columns):
    with RPCTransformer(rpc, RPC_PIXEL_ERROR_THRESHOLD=1e-4) as transformer:
        return transformer.xy(lines, columns, zs=np.full(len(lines), ELEVATION), offset="center")


def _on_map(rpc, shape):
    nodes = [np.linspace(0, size - 1, 6) for size in shape]
    lines, columns = (axis.ravel() for axis in np.meshgrid(*nodes, indexing="ij"))
    return [
        RectBivariateSpline(*nodes, np.reshape(axis, (6, 6)))(*map(np.arange, shape))
        for axis in TO_MAP.transform(*_on_ground(rpc, lines, columns))
    ]


def _shrink(root, rpc, shape):
    """Make the sizes, the corners and the lines' times those of the crop."""
    for path, size in zip(("heightOfScene", "widthOfScene"), shape):
        root.find(f"specific/{path}").text = str(size)
    for path, size in zip(("rows", "columns"), shape):
        for element in root.findall(f"product/image/*/dimension/{path}"):
            element.text = str(size)
    for point in root.findall("base/spatialCoverage/boundingPolygon/point"):
        frame = point.findtext("frame")
        shares = (0.5, 0.5) if frame == "center" else ("lower" in frame, "right" in frame)
        line, column = np.multiply(shares, np.subtract(shape, 1))
        for name, values in zip(("longitude", "latitude"), _on_ground(rpc, [line], [column])):
            point.find(name).text = f"{values[0]:.9f}"
    for detector in root.find("product/time"):
        detector[:] = [element for element in detector if int(element.get("number")) <= shape[0]]
