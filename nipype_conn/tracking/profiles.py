"""A map's values along a tract, at equal shares of each streamline's length.

References
----------
Yeatman JD, Dougherty RF, Myall NJ, Wandell BA, Feldman HM. PLoS ONE 7 (2012) e49790.
doi:10.1371/journal.pone.0049790
"""

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from nipype_conn.core.grid import Image
from nipype_conn.core.streamlines import Streamlines

_ROUNDS = 3


def resampled(lines: Streamlines, points: int) -> np.ndarray:
    """Return (streamlines, points, 3), evenly spaced along each. None may be empty."""
    lines = lines.packed()
    steps = np.linalg.norm(np.diff(lines.points.astype(float), axis=0), axis=1)
    # One rising scale for all; the step between two streamlines only has to be above 0.
    steps[lines.stops[:-1] - 1] = 1
    along = np.r_[0, np.cumsum(steps)]
    wanted = np.linspace(along[lines.starts], along[lines.stops - 1], points, axis=1)
    return np.stack([np.interp(wanted, along, axis) for axis in lines.points.T], axis=2)


def against_the_rest(paths: np.ndarray) -> np.ndarray:
    """Tell which resampled streamlines to reverse, so that all run right, forwards or up."""
    spans = paths[:, -1] - paths[:, 0]
    mean = paths[np.linalg.norm(spans, axis=1).argmax()]
    for _ in range(_ROUNDS):
        as_is, turned = (((each - mean) ** 2).sum(axis=(1, 2)) for each in (paths, paths[:, ::-1]))
        backwards = turned < as_is
        mean = np.where(backwards[:, None, None], paths[:, ::-1], paths).mean(axis=0)
    span = mean[-1] - mean[0]
    return backwards ^ (span[np.abs(span).argmax()] < 0)


def profile(paths: np.ndarray, weights: np.ndarray, image: Image) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and standard deviation of a map, at each point along the paths."""
    voxels = apply_affine(np.linalg.inv(image.grid.affine), paths)
    values = ndimage.map_coordinates(
        image.data.astype(float), np.moveaxis(voxels, 2, 0), order=1, mode="nearest"
    )
    is_outside = ((voxels < -0.5) | (voxels > np.subtract(image.grid.shape, 0.5))).any(axis=2)
    shares = weights[:, None] * ~is_outside
    with np.errstate(invalid="ignore"):
        shares = shares / shares.sum(axis=0)
    mean = (shares * values).sum(axis=0)
    return mean, np.sqrt((shares * (values - mean) ** 2).sum(axis=0))
