"""A linear model for each of many columns with missing values, and its permutations.

References
----------
Freedman D, Lane D. J Bus Econ Stat 1 (1983) 292-298. doi:10.1080/07350015.1983.10509354
Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE. NeuroImage 92 (2014) 381-397.
doi:10.1016/j.neuroimage.2014.01.060
"""

import numpy as np
from scipy import special

from nipype_conn.core.kernels import kernel
from nipype_conn.core.threads import chunks, map_threads
from nipype_conn.statistics.design import FEWEST_DEGREES, Regressors

_COLUMNS_AT_ONCE = 1024
_SINGULAR = 1e-8
_CONSTANT = 1e-10  # of a column's largest value: a smaller residual is rounding
_LEAST_UNEXPLAINED = 1e-14
# z is tabulated against sqrt(df ln(1 + t² / df)), in which it is nearly linear.
_TABLE_STEP = 1 / 64
_TABLE_END = 24


class LinearModels:
    """Fit each column to the rows that it has.

    Parameters
    ----------
    values
        (rows, columns), NaN where missing.
    regressors
        The design.
    wanted
        (columns,) which to fit.

    Attributes
    ----------
    effect, error, spread, degrees
        (columns,) the effect, its standard error, the residual SD, and the degrees of freedom. NaN
        where a column is constant, or its rows cannot tell the effect from the nuisance.
    tested
        The other columns, in the order of `scores`.
    """

    def __init__(
        self, values: np.ndarray, regressors: Regressors, wanted: np.ndarray, threads: int = 1
    ) -> None:
        self._design = np.ascontiguousarray(regressors.columns.T)
        self._blocks = np.ascontiguousarray(regressors.blocks, np.int64)
        has_gaps = np.isnan(values).any(axis=0)
        order = np.r_[np.flatnonzero(wanted & ~has_gaps), np.flatnonzero(wanted & has_gaps)]
        residuals = np.empty((len(order), len(values)))
        found = np.full((4, values.shape[1]), np.nan)

        def fit(part: slice) -> None:
            own = residuals[part]
            own[:] = values[:, order[part]].T
            known = ~np.isnan(own)
            # The squares of a path's probability could underflow.
            units = np.abs(own).max(axis=1, where=known, initial=np.finfo(float).tiny)
            own /= units[:, None]
            found[:, order[part]] = _fit(own, known, self._design, self._blocks)
            found[:3, order[part]] *= units

        map_threads(fit, chunks(len(order), _COLUMNS_AT_ONCE), threads)
        self.effect, self.error, self.spread, self.degrees = found
        usable = np.flatnonzero(np.isfinite(self.degrees[order]))
        for place, row in enumerate(usable):
            residuals[place] = residuals[row]  # in place, as a copy may take a gigabyte
        self.tested = order[usable]
        self._residuals = residuals[: len(usable)]
        self._whole = int((~has_gaps[self.tested]).sum())
        self._known = np.ascontiguousarray(~np.isnan(values).T[self.tested[self._whole :]])
        self._basis = _orthonormal(self._design, self._blocks, np.ones(len(values), bool))[0]
        self._degrees = self.degrees[self.tested]
        distinct, self._table_rows = np.unique(self._degrees, return_inverse=True)
        self._table = _z_table(distinct)

    def scores(self, orders: np.ndarray) -> np.ndarray:
        """Return each tested column's z, by Freedman and Lane, for some permutations.

        A z has the tail probability of its t, so columns with different degrees of freedom
        compare. Where a column lacks rows, those are skipped in the permutation's cycles. That
        gives a uniform permutation of the rest, as close as can be to that of the other columns.

        Parameters
        ----------
        orders
            (permutations, rows): the row of the design that each residual goes to.

        Returns
        -------
        ndarray
            (permutations, tested).
        """
        scores = np.empty((len(orders), len(self.tested)))
        permuted = self._basis[:, orders].reshape(-1, orders.shape[1])
        for part in chunks(self._whole, _COLUMNS_AT_ONCE):
            products = permuted @ self._residuals[part].T
            scores[:, part] = _correlations(products.reshape(len(self._basis), len(orders), -1))
        if len(self._known):
            cycles = np.array([orders, np.argsort(orders)], np.uint32)
            gappy = self._residuals[self._whole :], self._known, self._design, self._blocks
            _gappy_correlations(*gappy, cycles, scores[:, self._whole :])
        _to_z(scores, self._degrees, self._table_rows, self._table)
        return scores


def z_of_t(t: float, degrees: int) -> float:
    """Return the z with the same tail probability."""
    return float(-special.ndtri(special.stdtr(degrees, -t)))


def _z_table(degrees: np.ndarray) -> np.ndarray:
    places = np.arange(0, _TABLE_END, _TABLE_STEP)
    unexplained = np.exp(-(places**2) / degrees[:, None])
    return np.asarray(-special.ndtri(special.betainc(degrees[:, None] / 2, 0.5, unexplained) / 2))


@kernel(fastmath={"reassoc", "contract"})
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for place in range(len(a)):
        total += a[place] * b[place]
    return total


@kernel()
def _scale(values: np.ndarray, factor: float) -> None:
    # Here and below, loops: Numba takes seconds to compile NumPy's shorter forms.
    for row in range(len(values)):
        values[row] *= factor


@kernel(error_model="numpy")
def _centre(values: np.ndarray, blocks: np.ndarray, known: np.ndarray) -> int:
    """Take out each block's mean and zero the unknown rows; return the degrees of freedom left."""
    sums = np.zeros(len(blocks))
    counts = np.zeros(len(blocks))
    degrees = 0
    for row in range(len(blocks)):
        if known[row]:
            degrees += counts[blocks[row]] > 0
            sums[blocks[row]] += values[row]
            counts[blocks[row]] += 1
    for row in range(len(blocks)):
        values[row] = values[row] - sums[blocks[row]] / counts[blocks[row]] if known[row] else 0.0
    return degrees


@kernel()
def _remove(values: np.ndarray, basis: np.ndarray) -> None:
    for place in range(len(basis)):
        share = _dot(basis[place], values)
        for row in range(len(values)):
            values[row] -= share * basis[place, row]


@kernel(error_model="numpy")
def _orthonormal(
    design: np.ndarray, blocks: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, float, int]:
    """Orthonormalise a (regressors, rows) design on the known rows, by Gram and Schmidt.

    Also returns the length of what only the effect explains, or 0; and the degrees of freedom.
    """
    basis = design.copy()
    degrees = rank = 0
    length = 0.0
    for place in range(len(basis)):
        degrees = _centre(basis[place], blocks, known)
        _remove(basis[place], basis[:place])
        length = np.sqrt(_dot(basis[place], basis[place]))
        if length <= _SINGULAR * np.sqrt(_dot(design[place], design[place])):
            length = 0.0
        _scale(basis[place], 1 / length if length else 0.0)
        rank += length > 0
    return basis, length, degrees - rank


@kernel(error_model="numpy")
def _fit(
    values: np.ndarray, known: np.ndarray, design: np.ndarray, blocks: np.ndarray
) -> np.ndarray:
    """Fit (columns, rows), and leave in their place the nuisance's residuals, of unit length."""
    found = np.full((4, len(values)), np.nan)
    basis, length, degrees = _orthonormal(design, blocks, known[0])
    for column in range(len(values)):
        own = values[column]
        has_other_rows = False
        for row in range(len(own)):
            has_other_rows |= known[column, row] != known[max(column - 1, 0), row]
        if has_other_rows:
            basis, length, degrees = _orthonormal(design, blocks, known[column])
        _centre(own, blocks, known[column])
        _remove(own, basis[:-1])
        size = np.sqrt(_dot(own, own))
        if length == 0 or degrees < FEWEST_DEGREES or size < _CONSTANT:
            continue
        _scale(own, 1 / size)
        correlation = _dot(own, basis[-1])
        spread = size * np.sqrt(max(1 - correlation**2, _LEAST_UNEXPLAINED) / degrees)
        found[0, column] = size * correlation / length
        found[1, column] = spread / length
        found[2, column] = spread
        found[3, column] = degrees
    return found


def _correlations(products: np.ndarray) -> np.ndarray:
    """Turn (regressors, permutations, columns) products into the effect's partial correlations."""
    unexplained = 1 - np.einsum("rpc,rpc->pc", products[:-1], products[:-1])
    return np.asarray(products[-1] / np.sqrt(np.maximum(unexplained, _LEAST_UNEXPLAINED)))


@kernel(error_model="numpy")
def _gappy_correlations(
    residuals: np.ndarray,
    known: np.ndarray,
    design: np.ndarray,
    blocks: np.ndarray,
    cycles: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill in (permutations, columns). `cycles` has each row's next and previous in each."""
    rows = len(blocks)
    moved = np.empty(rows)
    # Unsigned, so that no index is checked for a sign.
    after = np.empty(rows, np.uint32)
    before = np.empty(rows, np.uint32)
    gaps = np.empty(rows, np.uint32)
    for column in range(len(residuals)):
        basis = _orthonormal(design, blocks, known[column])[0]
        count = 0
        for row in range(rows):
            gaps[count] = row
            count += not known[column, row]
        for permutation in range(len(found)):
            for row in range(rows):
                after[row] = cycles[0, permutation, row]
                before[row] = cycles[1, permutation, row]
            for gap in gaps[:count]:
                after[before[gap]] = after[gap]
                before[after[gap]] = before[gap]
                after[gap] = gap
            for row in range(rows):
                moved[after[row]] = residuals[column, row]
            unexplained = 1.0
            for regressor in range(len(basis) - 1):
                unexplained -= _dot(basis[regressor], moved) ** 2
            unexplained = max(unexplained, _LEAST_UNEXPLAINED)
            found[permutation, column] = _dot(basis[-1], moved) / np.sqrt(unexplained)


@kernel(error_model="numpy")
def _to_z(
    correlations: np.ndarray, degrees: np.ndarray, table_rows: np.ndarray, table: np.ndarray
) -> None:
    for own in correlations:
        for column in range(len(own)):
            unexplained = max(1 - own[column] ** 2, _LEAST_UNEXPLAINED)
            place = np.sqrt(-degrees[column] * np.log(unexplained)) / _TABLE_STEP
            below = min(int(place), table.shape[1] - 2)
            low = table[table_rows[column], below]
            high = table[table_rows[column], below + 1]
            own[column] = np.copysign(low + (place - below) * (high - low), own[column])
