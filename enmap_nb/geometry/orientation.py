"""DLR's conventions for a detector's mounting and interior orientation, to and from a `Camera`.

With q the attitude's quaternion, a direction d in Earth-fixed axes is, in the camera's axes,

    R(estimated) F R(initial) q^-1 d  ~  (tan X, tan Y, -1)

R(omega, phi, kappa) = Rx Ry Rz, and F = diag(1, -1, -1): the camera looks along -z, as in photogrammetry.
The look angles X (forward) and Y (left) [degree] are

    (A1 + A2 w + A3 w²) + (B1 + B2 w + B3 w²) u + (C1 + C2 w + C3 w²) u²

where u is the column and w the wavelength [m], each less its reference. The metadata states neither these
conventions nor the references. They were identified on one in-orbit product (`docs/navigation.md`).
"""

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from enmap_nb.geometry.pushbroom import Camera, rotation_matrix

REFERENCE_COLUMN = {"VNIR": 500.5, "SWIR": 499.5}  # zero-based
# The middle of each detector's range [nm]. The VNIR's is a guess: DLR's terms in wavelength are zero there.
REFERENCE_WAVELENGTH = {"VNIR": 710.0, "SWIR": 1675.0}
FLIP = np.diag([1.0, -1.0, -1.0])


def to_camera(
    interior: np.ndarray, estimated: ArrayLike, detector: str, wavelength: float, columns: ArrayLike
) -> Camera:
    """The camera of the band at `wavelength` [nm], mounted on the axes that the initial angles give.

    interior : (X or Y, power of u, power of w)        estimated : omega, phi and kappa [degree]
    """
    u = np.asarray(columns) - REFERENCE_COLUMN[detector]
    w = np.full(u.shape, 1e-9 * (wavelength - REFERENCE_WAVELENGTH[detector]))
    forward, left = (polynomial.polyval2d(u, w, coefficients) for coefficients in interior)
    turn = Rotation.from_matrix(FLIP @ _matrix(estimated).T @ FLIP)
    roll, pitch, yaw = turn.as_euler("xyz", degrees=True).tolist()
    return Camera(forward, -left, (roll, pitch, yaw))


def from_camera(camera: Camera, detector: str, wavelength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`interior` and `estimated` for bands at `wavelength` [nm]. Terms beyond the square are lost."""
    shape = len(wavelength), np.shape(camera.across)[-1]
    u = np.arange(shape[1]) - REFERENCE_COLUMN[detector]
    w = 1e-9 * (wavelength - REFERENCE_WAVELENGTH[detector])
    interior = np.zeros((2, 3, 3))
    for coefficients, angles in zip(interior, (camera.along, -np.asarray(camera.across))):
        # A camera without keystone has one row of angles.
        rows = np.atleast_2d(angles)[: shape[0]]
        by_column = _quadratic(u, np.broadcast_to(rows, (len(rows), shape[1])).T)
        coefficients[:] = _quadratic(w[: len(rows)], by_column.T).T
    turn = Rotation.from_matrix(FLIP @ rotation_matrix(camera.mounting).T @ FLIP)
    return interior, turn.as_euler("XYZ", degrees=True)


def body_quaternions(quaternions: np.ndarray, initial: ArrayLike) -> np.ndarray:
    """From the star tracker's attitude to that of axes which point forward, right and down; (x, y, z, w)."""
    return (Rotation.from_quat(quaternions) * Rotation.from_matrix(_matrix(initial).T)).as_quat()


def _matrix(angles: ArrayLike) -> np.ndarray:
    return Rotation.from_euler("XYZ", np.array(angles, float), degrees=True).as_matrix()


def _quadratic(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Coefficients (3, series) by rising power; of a lower degree if there are too few points."""
    degree = min(2, len(np.unique(x)) - 1)
    return np.pad(polynomial.polyfit(x, values, degree), ((0, 2 - degree), (0, 0)))
