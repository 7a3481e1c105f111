"""A brain mask for scans that bring none."""

import numpy as np
from scipy import ndimage

_SMOOTHING_MM = 4.0


def brain_mask(b0: np.ndarray, voxel_sizes: np.ndarray) -> np.ndarray:
    """Threshold the median-filtered b0 (Otsu) and keep the largest piece, holes filled."""
    from dipy.segment.threshold import otsu

    window = 2 * np.maximum(np.rint(_SMOOTHING_MM / voxel_sizes), 1).astype(int) + 1
    # On the square root, or bright CSF draws the threshold above white matter.
    smooth = np.sqrt(np.maximum(ndimage.median_filter(b0, size=window, mode="nearest"), 0))
    if smooth.min() == smooth.max():
        return smooth > 0
    pieces, _ = ndimage.label(smooth > otsu(smooth))
    largest = 1 + np.bincount(pieces.ravel())[1:].argmax()
    return ndimage.binary_fill_holes(pieces == largest)
