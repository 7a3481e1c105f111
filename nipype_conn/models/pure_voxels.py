"""The voxels that responses are taken from, told apart by FA and by how their signal decays.

References
----------
Dhollander T, Raffelt D, Connelly A. ISMRM Workshop on Breaking the Barriers of Diffusion MRI
(2016) 5.
Ridgway GR, Omar R, Ourselin S, et al. NeuroImage 44 (2009) 99-111.
doi:10.1016/j.neuroimage.2008.08.045
"""

import numpy as np
from scipy import ndimage

_EROSIONS = 3
_WHITE_FA = 0.2
_MOST_DECAY = 10
_GREY_SHARE = 0.02
_WATER_SHARE = 0.1
_FEWEST_INSIDE = 50


def pure_voxels(
    means: np.ndarray, sizes: np.ndarray, mask: np.ndarray, fa: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the numbers of the voxels of white matter, and of the purest grey matter and CSF.

    `means` is each voxel's mean signal at b = 0 and in each shell, and `sizes` counts their
    volumes. Where a tissue is missing, as in a phantom, the voxels nearest to it stand in.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        decay = np.log(means[:, :1] / means[:, 1:]) @ sizes[1:] / sizes[1:].sum()
    sound = np.isfinite(decay) & (decay > 0)
    decay = np.where(sound, decay, 0).clip(max=_MOST_DECAY)
    # A slab of few slices has no inside.
    for erosions in range(_EROSIONS, -1, -1):
        eroded = ndimage.binary_erosion(mask, iterations=erosions) if erosions else mask
        inside = sound & eroded[mask]
        if inside.sum() >= _FEWEST_INSIDE:
            break
    safe = _some(np.arange(len(decay)), inside)
    white = _some(safe, fa[safe] > _WHITE_FA)
    rest = _some(safe, fa[safe] <= _WHITE_FA)
    wet = _upper_class(decay[rest])
    grey = _some(rest, ~wet)
    water = _some(rest, wet)

    excess = decay[white] - np.median(decay[white])
    outlying = excess > 2 * 1.4826 * np.median(np.abs(excess))
    water = np.union1d(water, white[outlying & (decay[white] > decay[water].min())])
    water = _some(water, _upper_class(decay[water]))

    excess = decay[grey] - np.median(decay[grey])
    typical = np.empty(len(grey), bool)
    for side in (excess > 0, excess <= 0):
        typical[side] = ~_upper_class(np.abs(excess[side]))
    grey = _some(grey, typical)
    apart = np.abs(decay[grey] - np.median(decay[grey]))
    return (
        white[~outlying],
        grey[highest(-apart, round(_GREY_SHARE * len(grey)))],
        water[highest(decay[water], round(_WATER_SHARE * len(water)))],
    )


def highest(scores: np.ndarray, count: int) -> np.ndarray:
    """Return the places of so many of the highest scores, and of one at the least."""
    return np.argsort(-scores, kind="stable")[: max(count, 1)]


def _some(voxels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return voxels[wanted] if wanted.any() else voxels


def _upper_class(values: np.ndarray) -> np.ndarray:
    """Split values at the threshold whose mask correlates best with them."""
    if len(values) < 2:
        return np.zeros(len(values), bool)
    rising = np.sort(values)
    below = np.arange(1, len(values))
    deficit = -np.cumsum(rising - rising.mean())[:-1]
    return values > rising[np.argmax(deficit / np.sqrt(below * (len(values) - below)))]
