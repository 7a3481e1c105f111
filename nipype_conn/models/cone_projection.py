"""Least squares under non-negative amplitudes, for many voxels that share their matrices.

The solver is the dual active-set method, which ends only when no constraint is violated.
The problem is ill-conditioned: in the same time, ADMM comes only within 2% of the answer.

References
----------
Goldfarb D, Idnani A. Mathematical Programming 27 (1983) 1-33. doi:10.1007/BF02591962
"""

import math

import numpy as np
from numba import njit
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from nipype_conn.core.kernels import kernel

_TOLERANCE = 1e-7  # a constraint may be violated by this share of the signal's norm
_MOST_CHANGES = 2000
_WRAPPERLESS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_helper = njit(fastmath=True, _nrt=False, error_model="numpy", forceinline=True, **_WRAPPERLESS)


class ConeProjection:
    """Minimises ``|forward @ x - signal|`` subject to ``amplitudes @ x >= 0``."""

    def __init__(self, forward: np.ndarray, amplitudes: np.ndarray) -> None:
        # In these coordinates the error is a plain distance, and each constraint a unit normal.
        normal = forward.T @ forward
        identity = np.eye(forward.shape[1])
        root = cholesky(normal + 1e-10 * normal.diagonal().max() * identity, lower=True)
        self._to_solution = solve_triangular(root, identity, lower=True)
        self._whitening = forward @ self._to_solution.T
        normals = amplitudes @ self._to_solution.T
        self._normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self._columns = np.ascontiguousarray(self._normals.T, np.float32)

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        """Solve (voxels, volumes); SciPy takes any voxel on which rounding defeats the kernel."""
        points = signal @ self._whitening
        size = points.shape[1]
        solved = np.zeros(len(points), bool)
        matrices = np.zeros((size, size)), np.zeros((size, size)), np.zeros((4, size + 1))
        heights = np.empty(len(self._normals), np.float32)
        _project_all(points, self._normals, self._columns, solved, *matrices, heights)
        failed = ~solved
        solutions = points @ self._to_solution
        solutions[failed] = self.by_scipy(signal[failed])
        return solutions

    def by_scipy(self, signal: np.ndarray) -> np.ndarray:
        """Solve the dual, which is plain non-negative least squares."""
        points = signal @ self._whitening
        for point in points:
            point += nnls(self._normals.T, -point, maxiter=10**5)[0] @ self._normals
        return points @ self._to_solution


@kernel(fastmath=True, _nrt=False, error_model="numpy")
def _project_all(
    points: np.ndarray,
    normals: np.ndarray,
    columns: np.ndarray,
    solved: np.ndarray,
    basis: np.ndarray,
    triangle: np.ndarray,
    vectors: np.ndarray,
    heights: np.ndarray,
) -> None:
    """Move each point to the nearest one in the cone, and tell which got there.

    The first rows of the basis span the active normals, whose coordinates are in `triangle`.
    """
    size = points.shape[1]
    for voxel in range(len(points)):
        point = points[voxel]
        for row in range(size):
            for column in range(size):
                basis[row, column] = row == column
        active = 0
        least = -_TOLERANCE * math.sqrt(_dot(point, point))
        for _ in range(_MOST_CHANGES):
            normal = normals[_lowest(point, columns, heights)]
            solved[voxel] = _dot(normal, point) >= least
            if solved[voxel]:
                break
            active = _satisfy(point, normal, basis, triangle, active, vectors)
            if active < 0:
                break


@_helper
def _lowest(point: np.ndarray, columns: np.ndarray, heights: np.ndarray) -> int:
    """Find the constraint that is violated most, in single precision."""
    for axis in range(len(heights)):
        heights[axis] = 0
    for n in range(len(point)):
        coordinate = np.float32(point[n])
        for axis in range(len(heights)):
            heights[axis] += coordinate * columns[n, axis]
    lowest = 0
    least = heights[0]
    for axis in range(len(heights)):
        if heights[axis] < least:
            lowest = axis
            least = heights[axis]
    return lowest


@_helper
def _satisfy(
    point: np.ndarray,
    normal: np.ndarray,
    basis: np.ndarray,
    triangle: np.ndarray,
    active: int,
    vectors: np.ndarray,
) -> int:
    """Make a constraint active, releasing those in its way; return their new count, or -1."""
    size = len(point)
    multiplier = 0.0
    multipliers = vectors[0]
    along = vectors[1]
    rates = vectors[2]
    free = vectors[3, :size]
    for n in range(size):
        along[n] = _dot(basis[n], normal)
    while True:
        squares = 0.0
        for n in range(size):
            free[n] = 0
        for n in range(active, size):
            _add(free, along[n], basis[n])
            squares += along[n] * along[n]
        step = -_dot(normal, point) / squares if squares > 1e-20 else 1e300
        blocking = -1
        for n in range(active):
            rates[n] = along[n]
        for n in range(active - 1, -1, -1):
            rates[n] /= triangle[n, n]
            _add(rates[:n], -rates[n], triangle[n])
            if rates[n] > 0 and multipliers[n] < step * rates[n]:
                step = multipliers[n] / rates[n]
                blocking = n
        if step == 1e300:
            return -1
        _add(point, step, free)
        _add(multipliers[:active], -step, rates)
        multiplier += step
        if blocking < 0:
            break
        active -= 1
        _release(blocking, active, basis, triangle, multipliers, along)

    # A reflection turns the free direction into the next row of the basis.
    diagonal = -math.copysign(math.sqrt(squares), along[active])
    scale = 1 / (squares - diagonal * along[active])
    along[active] -= diagonal
    _add(free, -diagonal, basis[active])
    for n in range(active, size):
        _add(basis[n], -scale * along[n], free)
    for n in range(active):
        triangle[active, n] = along[n]
    triangle[active, active], multipliers[active] = diagonal, multiplier
    return active + 1


@_helper
def _release(
    gone: int,
    left: int,
    basis: np.ndarray,
    triangle: np.ndarray,
    multipliers: np.ndarray,
    along: np.ndarray,
) -> None:
    """Close the gap, and restore the triangle by Givens's rotations."""
    for row in range(gone, left):
        multipliers[row] = multipliers[row + 1]
        for n in range(row + 2):
            triangle[row, n] = triangle[row + 1, n]
    for row in range(gone, left):
        a = triangle[row, row]
        b = triangle[row, row + 1]
        scale = 1 / math.sqrt(a * a + b * b)
        cos = a * scale
        sin = b * scale
        upper = basis[row]
        lower = basis[row + 1]
        for n in range(row, left):
            a = triangle[n, row]
            b = triangle[n, row + 1]
            triangle[n, row] = cos * a + sin * b
            triangle[n, row + 1] = cos * b - sin * a
        for n in range(len(upper)):
            upper[n], lower[n] = cos * upper[n] + sin * lower[n], cos * lower[n] - sin * upper[n]
        a = along[row]
        b = along[row + 1]
        along[row] = cos * a + sin * b
        along[row + 1] = cos * b - sin * a


@_helper
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total


@_helper
def _add(sums: np.ndarray, factor: float, values: np.ndarray) -> None:
    for n in range(len(sums)):
        sums[n] += factor * values[n]
