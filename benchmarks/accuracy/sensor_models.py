"""Sensor models and orthorectification

Each part of the geometry against something that shares no code with it. Figures are the largest difference.

- **Rigorous model**: a circular orbit in closed form, in the inertial frame, with the relativistic formula
  for aberration, the Earth turned back by the light time, and PROJ for the ellipsoid. Our model gets only
  Earth-fixed samples at 1 Hz, with flipped signs and a gap.
- **DLR's L1B**: the metadata of DLR's simulated tile, with pixels painted to tell their line and column.
  GDAL's RPC transformer reads the same XML and, for relief, the same DEM (Zion's, moved under the tile).
- **Ventoux**: the location grid that CNES's software made of a Pléiades image's RPCs.
"""

import tempfile
from pathlib import Path

from testbed import Figure, real_data
from testbed.scores.sensor_models import (
    generated_rpc_errors,
    geoid_error,
    painted_errors,
    rigorous_error,
    sun_errors,
    ventoux_errors,
)


def measure():
    data = real_data()
    for method in ("spline", "chebyshev", "lagrange"):
        yield Figure(
            f"Rigorous model against the closed form, attitude by {method}",
            rigorous_error(method),
            "model",
            "m",
            1,
        )
    for reader, error in zip(("our code", "GDAL"), generated_rpc_errors()):
        yield Figure(
            f"Generated RPCs against the rigorous model, read by {reader}", error, "model", "pixel", 0.01
        )
    for way, error in zip(("ground to image", "image to ground"), ventoux_errors(data)):
        yield Figure(f"Ventoux grid, {way}", error, "model", "pixel", 0.01)
    for ground, relief in (("level ground", False), ("relief", True)):
        with tempfile.TemporaryDirectory() as folder:
            for detector, error in painted_errors(data, Path(folder), relief).items():
                yield Figure(f"DLR's L1B on {ground} against GDAL, {detector}", error, "model", "pixel", 0.05)
    direction, distance = sun_errors()
    yield Figure("Direction of the sun against pvlib", direction, "model", "°")
    yield Figure("Distance of the sun against pvlib", distance, "model", "au")
    yield Figure("Geoid against PROJ", geoid_error(data), "model", "m")
