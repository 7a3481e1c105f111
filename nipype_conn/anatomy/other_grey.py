"""The grey matter that an atlas leaves out, so that a streamline can end there."""

import numpy as np
from scipy import ndimage

from nipype_conn.anatomy.brain_size import ADULT_MM, brain_length
from nipype_conn.core.grid import Grid
from nipype_conn.core.labels import ids_in
from nipype_conn.models.tissue_classes import GREY

_OF_STRUCTURE = 0.5
_OF_REGION = 0.25
# In an adult brain: farther from a region than cortex is thick, and near the nuclei's centre.
_BEYOND_CORTEX_MM = 4.0
_CENTRE_MM = 36.0
_DEEP = 0.6  # of the greatest depth below the brain's surface
# Of deep grey matter, atlases with nuclei leave 0.11 to 0.13 far away, and others 0.34 to 0.37.
_LACKS_NUCLEI = 0.23
# Of the brain. In real ones this finds up to 0.05; in a phantom's isotropic filling, 0.24.
_MOST_NUCLEI = 0.12


def from_structures(labels: np.ndarray, structures: np.ndarray) -> np.ndarray:
    """Return the unlabelled voxels of those structures that the atlas has no regions for."""
    regions, sizes = np.unique(labels, return_counts=True)
    left_out = []
    for structure in ids_in(structures):
        inside = labels[structures == structure]
        met, counts = np.unique(inside[inside > 0], return_counts=True)
        own_region = (counts > _OF_REGION * sizes[np.searchsorted(regions, met)]).any()
        if not own_region and counts.sum() < _OF_STRUCTURE * len(inside):
            left_out.append(structure)
    return np.isin(structures, left_out) & (labels == 0)


def from_tissues(labels: np.ndarray, tissues: np.ndarray, grid: Grid) -> np.ndarray:
    """Estimate the nuclei that a cortical atlas leaves out; nothing, if the atlas has nuclei.

    Unlabelled grey matter is mostly cortex that the atlas just misses. So nuclei are taken to be
    thick, central and far from any region, together with the grey matter that is nearer to that.
    """

    def distance_to(mask: np.ndarray) -> np.ndarray:
        return ndimage.distance_transform_edt(~mask, grid.voxel_sizes)

    brain = ndimage.binary_fill_holes(tissues > 0)
    scale = brain_length(brain, grid) / ADULT_MM
    depth = distance_to(np.pad(~brain, 1, constant_values=True))[1:-1, 1:-1, 1:-1]
    deep = (tissues == GREY) & (depth > _DEEP * depth.max())
    unlabelled = (tissues == GREY) & (labels == 0)
    to_regions = distance_to(labels > 0)
    far = to_regions > _BEYOND_CORTEX_MM * scale
    block = np.ceil(1.3 * _BEYOND_CORTEX_MM * scale / grid.voxel_sizes).astype(int).clip(2)
    thick = ndimage.binary_opening(unlabelled, np.ones(block)) & far
    if not (thick & deep).any() or far[deep].mean() < _LACKS_NUCLEI:
        return np.zeros(grid.shape, bool)
    positions = grid.positions()
    from_centre = np.linalg.norm(positions - positions[thick & deep].mean(axis=0), axis=3)
    nuclei = thick & (from_centre < _CENTRE_MM * scale)
    found = unlabelled & (distance_to(nuclei) <= to_regions)
    # So much is no nucleus. It would take the ends of all fibres that stray from their bundles.
    return found & (found.sum() <= _MOST_NUCLEI * brain.sum())
