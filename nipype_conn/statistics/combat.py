"""ComBat: take each site's shift and scale out of many features, by parametric empirical Bayes.

References
----------
Johnson WE, Li C, Rabinovic A. Biostatistics 8 (2007) 118-127. doi:10.1093/biostatistics/kxj037
Fortin J-P, Parker D, Tunç B, et al. NeuroImage 161 (2017) 149-170.
doi:10.1016/j.neuroimage.2017.08.047
"""

import numpy as np

from nipype_conn.core.threads import chunks, serial_blas

_FEATURES_AT_ONCE = 2048
_ROUNDS = 200
_SETTLED = 1e-9
_CONSTANT = 1e-10


@serial_blas
def harmonise(values: np.ndarray, sites: np.ndarray, covariates: np.ndarray) -> None:
    """Adjust features in place, keeping what the covariates explain.

    Parameters
    ----------
    values
        (scans, features). NaN stays, and so does a feature that does not vary.
    sites
        (scans,) numbered from 0.
    covariates
        (scans, columns), without an intercept.
    """
    members = np.eye(sites.max() + 1)[sites]
    parts = chunks(values.shape[1], _FEATURES_AT_ONCE)
    # The priors need every feature. Standardising twice spares copies of a large study.
    moments = [_moments(_standardise(values[:, p], members, covariates)[0], members) for p in parts]
    counts, means, squares = np.concatenate(moments, axis=2)
    shifts, variances = np.stack(list(map(_shrink, counts, means, squares)), axis=1)
    for part in parts:
        scores, expected, spread = _standardise(values[:, part], members, covariates)
        adjusted = (scores - shifts[sites, part]) / np.sqrt(variances[sites, part])
        values[:, part] = np.where(np.isnan(spread), values[:, part], expected + spread * adjusted)


def _standardise(
    values: np.ndarray, members: np.ndarray, covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the scores about what the mean site would give; that; and the pooled SD, or NaN."""
    design = np.column_stack([members, covariates])
    size = design.shape[1]
    known = ~np.isnan(values)
    filled = np.where(known, values, 0)
    slopes = np.linalg.pinv(design) @ filled
    if (gappy := ~known.all(axis=0)).any():
        products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
        normal = (known[:, gappy].T @ products).reshape(-1, size, size)
        inverse = np.linalg.pinv(normal, 1e-10, hermitian=True)
        slopes[:, gappy] = np.einsum("fij,jf->if", inverse, design.T @ filled[:, gappy])
    scans = np.maximum(known.sum(axis=0), 1)
    spread = np.sqrt((known * (filled - design @ slopes) ** 2).sum(axis=0) / scans)
    spread[spread <= _CONSTANT * np.abs(filled).max(axis=0)] = np.nan
    of_sites, of_covariates = np.split(slopes, [members.shape[1]])
    expected = ((members.T @ known) * of_sites).sum(axis=0) / scans + covariates @ of_covariates
    return (values - expected) / spread, expected, spread


def _moments(scores: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return (3, sites, features): the count, the mean, and the squares about it."""
    filled = np.nan_to_num(scores)
    counts = members.T @ ~np.isnan(scores)
    means = members.T @ filled / np.maximum(counts, 1)
    return np.array([counts, means, np.maximum(members.T @ filled**2 - counts * means**2, 0)])


def _shrink(counts: np.ndarray, means: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return one site's shift and variance of each feature, drawn towards those of the others."""
    usable = counts > 1
    variances = np.where(usable, squares / np.maximum(counts - 1, 1), 1)
    if usable.sum() < 2 or np.ptp(variances[usable]) < _SETTLED:
        # There is nothing to borrow from.
        return np.array([means, np.where(variances > _CONSTANT, variances, 1)])
    prior_shift = means[usable].mean()
    shift_variance = means[usable].var(ddof=1)
    # The inverse gamma distribution with the variances' own mean and variance.
    shape = 2 + variances[usable].mean() ** 2 / variances[usable].var(ddof=1)
    rate = variances[usable].mean() * (shape - 1)
    variances = np.maximum(variances, _CONSTANT)
    for _ in range(_ROUNDS):
        weights = counts * shift_variance / (counts * shift_variance + variances)
        shifts = prior_shift + weights * (means - prior_shift)
        before = variances
        variances = (rate + (squares + counts * (means - shifts) ** 2) / 2) / (
            counts / 2 + shape - 1
        )
        if np.abs(variances / before - 1).max() < _SETTLED:
            break
    return np.array([shifts, variances])
