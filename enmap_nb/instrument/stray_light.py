"""Stray light as two matrices: between the bands of a column, and between the columns of a band.

A detector receives (1 + spectral)(1 + spatial) times the light that ideal optics would give it (the matrix
form of Zong et al., 2006). Spatial stray light is smooth, so its matrix is tabulated at a few evenly spaced
columns and is linear between them. That makes it 12 times cheaper than a full matrix.

The matrices have no unit, and stray light has that of the signal. The model assumes a linear detector, that
no light comes from outside the recorded bands and columns, and that the two directions are independent.

Zong et al. (2006), Applied Optics 45(6), doi:10.1364/AO.45.001111.
"""

import numpy as np

NODE_SPACING = 25  # columns, at most


def node_columns(columns: int) -> np.ndarray:
    """The columns at which the spatial matrix is tabulated."""
    return np.linspace(0, columns - 1, -(-(columns - 1) // NODE_SPACING) + 1)


def node_weights(columns: int, nodes: int) -> np.ndarray:
    """The (column, node) matrix that interpolates linearly between evenly spaced nodes."""
    position = np.linspace(0, nodes - 1, columns)
    return np.maximum(1 - np.abs(position[:, None] - np.arange(nodes)), 0)


def spatial_factors(matrix: np.ndarray, columns: int, *, inverse: bool) -> tuple[np.ndarray, np.ndarray]:
    """Factors such that `(rows @ gather) @ spread` is the stray light in rows of `columns` samples.

    `matrix[i, j]` is the share of the light in one column at node j that reaches one column at node i.
    The rows are ideal ones, or with `inverse` measured ones (Woodbury's identity, which is exact).
    """
    weights = node_weights(columns, len(matrix))
    if inverse:
        matrix = np.linalg.solve(np.eye(len(matrix)) + matrix @ weights.T @ weights, matrix)
    return weights.astype(np.float32), (weights @ matrix).T.astype(np.float32)


def spectral_factor(matrix: np.ndarray, *, inverse: bool) -> np.ndarray:
    """The factor such that `factor @ spectra` is the stray light in ideal, or measured, spectra.

    `matrix[i, j]` is the share of the signal of band j that reaches band i.
    """
    if inverse:
        matrix = np.linalg.solve(np.eye(len(matrix)) + matrix, matrix)
    return matrix.astype(np.float32)


def spatial(signal: np.ndarray, gather: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The spatial stray light in one detector's `signal` (band, line, column)."""
    return ((signal.reshape(-1, signal.shape[-1]) @ gather) @ spread).reshape(signal.shape)


def spectral(signal: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The spectral stray light in one detector's `signal` (band, line, column)."""
    return (factor @ signal.reshape(len(signal), -1)).reshape(signal.shape)
