"""From the mass at the chain's sites to images."""

import numpy as np
from scipy import ndimage

from nipype_conn.methods.markov.chain import MARGIN, Chain

LOG_FLOOR = -8


def visits_image(chain: Chain, mass: np.ndarray) -> np.ndarray:
    """Lay one seed's visits out on the grid."""
    padded = np.zeros(chain.site_of_cell.size, np.float32)
    padded[chain.cell_of_site] = mass
    return padded.reshape(chain.site_of_cell.shape)[(slice(MARGIN, -MARGIN),) * 3]


def smoothed(image: np.ndarray, affine: np.ndarray, millimetres: float) -> np.ndarray:
    """Blur away the stripes that long steps leave."""
    sigma = millimetres / np.linalg.norm(affine[:3, :3], axis=0)
    return ndimage.gaussian_filter(image, sigma, mode="constant")


def logarithm(image: np.ndarray) -> np.ndarray:
    """Return log10 of the visits, and LOG_FLOOR where they are fewer."""
    return np.log10(np.maximum(image, np.float32(10.0**LOG_FLOOR)))
