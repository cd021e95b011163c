"""Sensor models and orthorectification: cases and scores."""

import json

import numpy as np
import rasterio
from defusedxml import ElementTree
from pyproj import Transformer
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from enmap_nb.geometry import earth, geoid, sun
from enmap_nb.geometry.navigation import Attitude, Orbit
from enmap_nb.geometry.pushbroom import Pushbroom
from enmap_nb.geometry.rpc import Rpc
from enmap_nb.scene.georeference import HEIGHTS
from enmap_nb.scene.parameters import Parameters as Dem
from testbed.scenes import dlr_scene, orbit, sites

PASSES = [(11.0, 47.0, 0.0), (-113.0, 37.0, 30.0), (180.0, -17.0, -30.0), (20.0, 80.0, 15.0)]
MOUNTING = 0.05, -0.08, 0.3
LIGHT = 299792458.0
ALPS = 10.937, 47.626


def random_pixels(count):
    return np.random.default_rng(0).uniform((0, 0, -400), (1023, 999, 6000), (count, 3)).T


def closed_form(flight, line, column, height):
    """The Earth-fixed point that a pixel sees."""
    time = (line - 512) / orbit.LINE_RATE
    position, velocity, axes = (part[0] for part in flight.inertial([time]))
    right = 499.5 - column
    look = np.append(np.tan(np.radians(np.array([4e-5 * right**2, right]) * orbit.PIXEL_ANGLE)), 1)
    apparent = axes @ Rotation.from_euler("ZYX", MOUNTING[::-1], degrees=True).apply(
        look / np.linalg.norm(look)
    )
    beta = -velocity / LIGHT
    gamma = 1 / np.sqrt(1 - beta @ beta)
    true = (apparent / gamma + beta + gamma / (1 + gamma) * (apparent @ beta) * beta) / (1 + apparent @ beta)
    to_geodetic = Transformer.from_crs(4978, 4979)

    def point(distance):
        turned = earth.ROTATION_RATE * (time - distance / LIGHT)
        return Rotation.from_rotvec([0, 0, -turned]).apply(position + distance * true)

    return point(brentq(lambda distance: to_geodetic.transform(*point(distance))[2] - height, 5e5, 1e6))


def rigorous_error(method, passes=PASSES):
    """[m]"""
    worst = 0.0
    for lon, lat, tilt in passes:
        flight = orbit.Flight.over(lon, lat, tilt)
        times, position, velocity, quaternions = flight.samples(np.delete(np.arange(-20.0, 21.0), [20, 21]))
        quaternions[::3] *= -1
        model = Pushbroom.from_samples(
            Orbit(times, position, velocity),
            Attitude(times, quaternions, method),
            orbit.line_times(1024),
            orbit.camera(1000, mounting=MOUNTING),
        )
        for line, column, height in random_pixels(8).T:
            ours = Transformer.from_crs(4979, 4978).transform(
                *model.to_ground(line, column, height)[::-1], height
            )
            worst = max(worst, np.linalg.norm(ours - closed_form(flight, line, column, height)))
    return worst


def generated_rpc_errors():
    """Of fitted RPCs against the rigorous model: in our code, and in GDAL's [pixel]."""
    line, column, height = random_pixels(2000)
    ours, gdal = [], []
    for place in PASSES:
        model = orbit.Flight.over(*place).model(mounting=MOUNTING)
        rpc = Rpc.fit(model, (1024, 1000), HEIGHTS)
        ground = *model.to_ground(line, column, height), height
        ours.append(np.hypot(*np.subtract(rpc.to_image(*ground), (line, column))).max())
        gdal.append(
            np.hypot(*dlr_scene.gdal_pixels(dlr_scene.as_gdal(rpc.vector), *ground) - (line, column)).max()
        )
    return max(ours), max(gdal)


def ventoux_errors(data):
    """From ground to image, and from image to ground [pixel]."""
    root = ElementTree.parse(next((data / "ventoux").glob("RPC_*.XML")))
    names = [
        f".//{axis}_{kind}" for kind in ("OFF", "SCALE") for axis in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT")
    ]
    for axis, part in ((axis, part) for axis in ("LINE", "SAMP") for part in ("NUM", "DEN")):
        names += [f".//Inverse_Model/{axis}_{part}_COEFF_{term}" for term in range(1, 21)]
    rpc = Rpc([float(root.findtext(name)) for name in names])
    with rasterio.open(next((data / "ventoux").glob("GRID_*.tif"))) as source:
        lon, lat = source.read().reshape(5, 2, *source.shape).swapaxes(0, 1)
    height = np.reshape([-100, 485, 1000, 2000, 3000], (5, 1, 1))
    line, column = 4001 + 200 * np.indices(lon.shape[1:])
    seen = rpc.to_image(lon, lat, height)
    apart = earth.to_cartesian(*rpc.to_ground(line, column, height), 0) - earth.to_cartesian(lon, lat, 0)
    return np.hypot(seen[0] - line, seen[1] - column).max(), np.linalg.norm(apart, axis=-1).max() / 0.5


def in_orbit_rpc(data):
    fields = json.loads((data / "enmap" / "l1b_derived" / "rpc_swir_DT0000074101.json").read_text())["rpc"]
    names = [
        f"{axis}_{kind}" for kind in ("off", "scale") for axis in ("line", "samp", "lat", "long", "height")
    ]
    names += [f"{axis}_{part}_coeff" for axis in ("line", "samp") for part in ("num", "den")]
    return Rpc(np.hstack([fields[name] for name in names]))


def painted_errors(data, folder, relief):
    """By detector, how far map pixels are from the L1B pixel that GDAL names [pixel]."""
    l1b = dlr_scene.painted(data, folder / "l1b")
    dem, options = Dem(), {}
    if relief:
        site = sites.zion(data, folder, ALPS)
        dem, options = Dem(files=[site.dem], datum="ellipsoid"), {"RPC_DEM": str(site.dem)}
    (product,) = sites.direct([l1b], dem)
    errors = {}
    for detector, rpc in dlr_scene.gdal_rpcs(data).items():
        lon, lat, shown = dlr_scene.landed(l1b, product, detector)
        height = l1b.attrs["mean_ground_elevation"] + geoid.undulation(lon, lat)
        if relief:
            # The DEM is a little narrower than the tile.
            covered = abs(site.terrain.projection.forward(lon, lat)[0]) < 16500
            lon, lat, shown, height = lon[covered], lat[covered], shown[:, covered], 0.0
        assert len(lon) > 10_000
        errors[detector] = np.hypot(*shown - dlr_scene.gdal_pixels(rpc, lon, lat, height, **options)).max()
    return errors


def sun_errors():
    """Against pvlib's implementation of NREL's algorithm: direction [degree] and distance [au]."""
    import pandas as pd
    from pvlib import solarposition

    times = pd.date_range("2005-01-01", "2035-01-01", periods=97)
    worst = 0.0
    for lon, lat, _ in PASSES:
        theirs = solarposition.spa_python(times, lat, lon)
        ours = earth.direction_of(*sun.position(times.values, lon, lat))
        apart = np.subtract(ours, earth.direction_of(theirs["zenith"].values, theirs["azimuth"].values))
        worst = max(worst, np.degrees(np.linalg.norm(apart, axis=0).max()))
    return worst, abs(sun.distance(times.values) - solarposition.nrel_earthsun_distance(times).values).max()


def geoid_error(data):
    """Against PROJ on the full grid [m]."""
    grid = data / "ventoux" / "egm96_15.gtx"
    lon, lat = np.random.default_rng(0).uniform((-180, -89), (180, 89), (5000, 2)).T
    shift = Transformer.from_pipeline(f'+proj=vgridshift +grids="{grid}" +multiplier=1')
    return abs(shift.transform(lon, lat, 0 * lon)[2] - geoid.undulation(lon, lat)).max()
