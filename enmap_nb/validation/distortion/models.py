"""Smooth fields through local shifts: polynomials, or smoothing splines (Eilers and Marx 1996).

A pushbroom's distortion is mostly a function of the line (attitude) plus one of the column (optics), so both
models are such a sum, with a mixed part where the data ask for it. Their freedom is chosen by the error of
predicting whole blocks that were left out: errors of neighbouring measurements are alike, and would otherwise
be taken for signal.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import linalg
from scipy.interpolate import BSpline

Model = Literal["spline", "polynomial"]

BLOCKS, FOLDS = 7, 5
HIGHEST_DEGREE = 14
KNOT_SPACING = 32  # pixels
MOST_KNOTS, MIXED_KNOTS = 64, 7
STIFFNESSES = 10.0 ** np.arange(5, -6, -1)
FROZEN = 1e12
# Of penalties that predict within this share of the best, the stiffest is taken.
TOLERANCE = 0.01
# The mixed part is freed only if it lowers the error by this share, since it can also follow the false shift
# of a forest, where the bands differ in colour.
MIXED_GAIN = 0.2


class _Basis:
    """The columns of the three parts, and for each part its penalties from the stiffest to the freest."""

    def __init__(self, shape: tuple[int, ...], model: Model) -> None:
        self.single: list[np.ndarray] = []
        self.mixed: list[np.ndarray] = []
        self.penalties: dict[str, list[np.ndarray]] = {}
        for name, size in zip(("line", "column"), shape):
            place = np.linspace(-1, 1, size)
            if model == "polynomial":
                self.single.append(legvander(place, HIGHEST_DEGREE)[:, 1:])
                self.mixed.append(legvander(place, 2)[:, 1:])
                self.penalties[name] = _by_degree(np.arange(1, HIGHEST_DEGREE + 1))
            else:
                self.single.append(_b_splines(place, int(np.clip(size // KNOT_SPACING, 4, MOST_KNOTS))))
                self.mixed.append(_b_splines(place, MIXED_KNOTS))
                count = self.single[-1].shape[1]
                self.penalties[name] = _by_stiffness(_roughness(count, 3) + 1e-7 * np.eye(count))
        if model == "polynomial":
            self.penalties["mixed"] = _by_degree(np.array([1, 2, 2, 2]))
        else:
            # The bending energy of a thin plate.
            flat, slope, bend = (_roughness(MIXED_KNOTS + 3, order) for order in range(3))
            plate = np.kron(bend, flat) + 2 * np.kron(slope, slope) + np.kron(flat, bend)
            self.penalties["mixed"] = _by_stiffness(plate + 1e-4 * np.kron(flat, flat))

    def design(self, position: np.ndarray) -> np.ndarray:
        rows, columns = np.rint(position).astype(int)
        mixed = self.mixed[0][rows, :, None] * self.mixed[1][columns, None, :]
        return np.hstack(
            [
                np.ones((len(rows), 1)),
                self.single[0][rows],
                self.single[1][columns],
                mixed.reshape(len(rows), -1),
            ]
        )

    def penalty(self, choice: Sequence[int]) -> np.ndarray:
        return linalg.block_diag(
            1e-12, *(options[index] for options, index in zip(self.penalties.values(), choice))
        )

    def field(self, coefficients: np.ndarray) -> np.ndarray:
        constant, line, column, mixed = np.split(
            coefficients, np.cumsum([1, *(b.shape[1] for b in self.single)])
        )
        plate = self.mixed[0] @ mixed.reshape(self.mixed[0].shape[1], -1) @ self.mixed[1].T
        return plate + (constant + self.single[0] @ line)[:, None] + self.single[1] @ column


def _b_splines(place: np.ndarray, intervals: int) -> np.ndarray:
    knots = -1 + 2 * np.arange(-3, intervals + 4) / intervals
    return BSpline.design_matrix(place, knots, 3, extrapolate=True).toarray()


def _roughness(count: int, order: int) -> np.ndarray:
    differences = np.diff(np.eye(count), order, axis=0)
    return differences.T @ differences


def _by_degree(degrees: np.ndarray) -> list[np.ndarray]:
    return [np.diag(np.where(degrees > highest, FROZEN, 1e-9)) for highest in range(degrees.max() + 1)]


def _by_stiffness(roughness: np.ndarray) -> list[np.ndarray]:
    return [FROZEN * np.eye(len(roughness)), *(stiffness * roughness for stiffness in STIFFNESSES)]


def fit(
    position: np.ndarray, values: np.ndarray, weight: np.ndarray, shape: tuple[int, ...], model: Model
) -> np.ndarray:
    """The field of `shape` through `values` at `position` (2, points). Outliers count less.

    Positions are in pixels, and the field has the unit of `values`. Assumes that it is smooth; how smooth is
    chosen by cross-validation over blocks of the image.

    Eilers and Marx (1996), Statistical Science 11(2), doi:10.1214/ss/1038425655.
    """
    basis = _Basis(shape, model)
    design = basis.design(position)
    block = (position * BLOCKS / np.reshape(shape, (2, 1))).astype(int)
    fold = (block[0] + 2 * block[1]) % FOLDS
    # No measurement is much better than the typical one, whatever its own residuals say.
    weight = weight / (weight + 2 * np.median(weight))
    centre = np.median(values)
    residual = values - centre
    can_choose = len(np.unique(fold)) > 2
    # The column's part starts half free, or its signal would drown that of the line, which is chosen first.
    choice = [0, len(basis.penalties["column"]) // 2 if can_choose else 0, 0]
    for _ in range(2):
        error = np.abs(residual) * np.sqrt(weight)
        robust = weight / (1 + (error / (4 * np.median(error) + 1e-9)) ** 2)
        rows = np.column_stack([design, values - centre]) * np.sqrt(robust / robust.sum())[:, None]
        products = [part.T @ part for part in (rows[fold == index] for index in np.unique(fold))]
        total = np.sum(products, axis=0)
        if can_choose:
            choice = _choose(basis, choice, _prediction_error(products, total, basis))
        coefficients = _coefficients(total, basis.penalty(choice))
        residual = values - centre - design @ coefficients
    return centre + basis.field(coefficients)


def _coefficients(products: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    free = np.flatnonzero(penalty.diagonal() < FROZEN)
    coefficients = np.zeros(len(penalty))
    coefficients[free] = np.linalg.solve(
        (products[:-1, :-1] + penalty)[np.ix_(free, free)], products[free, -1]
    )
    return coefficients


def _prediction_error(
    products: list[np.ndarray], total: np.ndarray, basis: _Basis
) -> Callable[[Sequence[int]], float]:
    def error(choice: Sequence[int]) -> float:
        penalty = basis.penalty(choice)
        solutions = (np.append(_coefficients(total - left_out, penalty), -1) for left_out in products)
        return float(sum(solution @ left_out @ solution for solution, left_out in zip(solutions, products)))

    return error


def _choose(basis: _Basis, choice: list[int], error: Callable[[Sequence[int]], float]) -> list[int]:
    """The best penalty of each part in turn."""
    for part, (name, options) in enumerate(basis.penalties.items()):
        errors = np.array(
            [error([*choice[:part], index, *choice[part + 1 :]]) for index in range(len(options))]
        )
        frozen = name == "mixed" and errors.min() >= (1 - MIXED_GAIN) * errors[0]
        choice[part] = 0 if frozen else int((errors <= errors.min() + TOLERANCE * abs(errors.min())).argmax())
    return choice
