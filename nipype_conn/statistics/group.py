"""Statistics over participants, in memory that does not grow with their number."""

import numpy as np

STRONG_SHARE = 0.2
OUTLIER_SCORE = 3.5
FEWEST_FOR_OUTLIERS = 5


class RunningMatrices:
    """Each entry's statistics over the matrices in which it is not NaN."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count, self._mean, self._squares, self._positive, self._strong = np.zeros((5, *shape))

    def add(self, matrix: np.ndarray) -> None:
        """Take in one participant, by Welford's update."""
        known = ~np.isnan(matrix)
        self.count += known
        change = np.where(known, matrix - self._mean, 0)
        self._mean += change / np.maximum(self.count, 1)
        self._squares += change * np.where(known, matrix - self._mean, 0)
        self._positive += matrix > 0
        pairs = matrix[known & ~np.eye(len(matrix), dtype=bool)]
        if len(pairs):
            self._strong += (matrix > 0) & (matrix >= np.quantile(pairs, 1 - STRONG_SHARE))

    def statistics(self) -> dict[str, np.ndarray]:
        """Return ``mean``, ``sd``, ``consistency`` and ``strong``; NaN where too few count."""
        count = np.where(self.count > 0, self.count, np.nan)
        return {
            "mean": np.where(self.count > 0, self._mean, np.nan),
            "sd": np.sqrt(self._squares / np.where(self.count > 1, count - 1, np.nan)),
            "consistency": self._positive / count,
            "strong": self._strong / count,
        }


def mean_of_known(matrices: list[np.ndarray]) -> np.ndarray:
    """Average a few matrices, each entry over those that have it."""
    with np.errstate(invalid="ignore"):
        return np.nansum(matrices, axis=0) / (~np.isnan(matrices)).sum(axis=0)


def robust_scores(values: np.ndarray) -> np.ndarray:
    """Return the distance from the median in robust standard deviations; NaN among too few."""
    known = values[np.isfinite(values)]
    if len(known) < FEWEST_FOR_OUTLIERS:
        return np.full(len(values), np.nan)
    middle = np.median(known)
    deviations = np.abs(known - middle)
    # Where most values are equal the median deviation is 0, and the mean one stands in.
    spread = 1.4826 * np.median(deviations) or 1.2533 * deviations.mean()
    # A difference of a thousandth is no outlier, however alike the others are.
    return (values - middle) / (max(spread, 1e-3 * abs(middle)) or 1)


def pair_values(matrix: np.ndarray) -> np.ndarray:
    """Return a value for each pair of different regions: the mean of its two directions."""
    return (matrix + matrix.T)[np.triu_indices(len(matrix), 1)] / 2


def rank_correlation(a: np.ndarray, b: np.ndarray, given: np.ndarray | None = None) -> float:
    """Return Spearman's correlation where all are known; optionally, partial to a third series."""
    from scipy.stats import rankdata

    series = np.array([a, b] if given is None else [a, b, given])
    series = series[:, ~np.isnan(series).any(axis=0)]
    if series.shape[1] < 3:
        return np.nan
    with np.errstate(invalid="ignore", divide="ignore"):
        r = np.corrcoef([rankdata(values) for values in series])
        if given is None:
            return float(r[0, 1])
        return float((r[0, 1] - r[0, 2] * r[1, 2]) / np.sqrt(np.prod(1 - r[:2, 2] ** 2)))


def correlation_of_ranks(a: np.ndarray, b: np.ndarray) -> float:
    """Return `rank_correlation` of two series from `rank_shares`, without ranking them again."""
    known = ~np.isnan(a)
    if known.sum() < 3 or (known == np.isnan(b)).any():
        return rank_correlation(a, b)
    if not (np.ptp(a[known]) and np.ptp(b[known])):
        return np.nan
    return float(np.corrcoef(a[known], b[known])[0, 1])


def rank_shares(values: np.ndarray) -> np.ndarray:
    """Return each value's rank as a share of the known ones; NaN stays."""
    from scipy.stats import rankdata

    shares = np.full(len(values), np.nan)
    known = ~np.isnan(values)
    shares[known] = rankdata(values[known]) / known.sum()
    return shares
