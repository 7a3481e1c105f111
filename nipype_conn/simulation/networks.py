"""Random networks: bundles of known cross-section between regions on a sphere's surface."""

import numpy as np

from nipype_conn.core.gradients import Gradients
from nipype_conn.core.grid import Grid
from nipype_conn.core.labels import LabelTable
from nipype_conn.models.tissue_classes import CSF, GREY, WHITE
from nipype_conn.simulation.phantom import Phantom
from nipype_conn.simulation.signals import Bundle, simulate_signal, tightest_bend

_RADIUS_MM = 48.0
_CORTEX_MM = 4.0
_BUNDLE_RADII_MM = (2.0, 5.0)
_END_SCATTER_MM = 4.0
_MIDDLE_SCATTER_MM = 6.0
_WINDING_SCATTER_MM = 10.0
# The radius of curvature. Below the widest tube's own radius, a tube would pass through itself.
_TIGHTEST_BEND_MM = (5.0, 12.0)
_FIBRE_IN_CORTEX = 0.4


def random_network(
    gradients: Gradients,
    seed: int,
    regions: int = 20,
    bundles: int = 36,
    voxel_mm: float = 2.0,
    *,
    winding: bool = False,
) -> Phantom:
    """Simulate bundles in free water, under a shell of grey matter. Overlapping fibres add up.

    `winding` bundles bend more tightly, and lie in isotropic tissue in place of the water.
    """
    centres, by_pair = random_bundles(seed, regions, bundles, winding=winding)
    width = 2 * int(np.ceil(_RADIUS_MM / voxel_mm)) + 3
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = -voxel_mm * (width - 1) / 2
    grid = Grid.of((width,) * 3, affine)
    brain = np.linalg.norm(grid.positions(), axis=3) <= _RADIUS_MM
    positions = grid.positions()[brain]
    cortex = np.linalg.norm(positions, axis=1) > _RADIUS_MM - _CORTEX_MM
    labels = np.where(cortex, 1 + (positions @ centres.T).argmax(axis=1), 0).astype(np.int32)

    truth = np.zeros((regions, regions))
    for pair, tube in by_pair.items():
        truth[pair, pair[::-1]] = np.pi * tube.radius**2
    tubes = list(by_pair.values())
    most_fibre = np.where(cortex, _FIBRE_IN_CORTEX, 1)
    water = ~cortex & (not winding)
    signal = simulate_signal(
        positions, voxel_mm, tubes, gradients, most_fibre=most_fibre, csf=water, adding=True
    )
    white = sum(tube.fibres_at(positions, voxel_mm)[0] for tube in tubes) > 0.25
    tissues = np.where(cortex, GREY, np.where(white, WHITE, CSF)).astype(np.uint8)
    ids = tuple(range(1, regions + 1))
    table = LabelTable(ids, tuple(f"ctx-{label}" for label in ids), {})
    return Phantom(
        grid, brain, grid.unmask(labels, brain), table, signal, truth, grid.unmask(tissues, brain)
    )


def random_bundles(
    seed: int, regions: int = 20, bundles: int = 36, *, winding: bool = False
) -> tuple[np.ndarray, dict[tuple[int, int], Bundle]]:
    """Return a network's geometry: its regions' directions, and its bundles by their two rows."""
    rng = np.random.default_rng(seed)
    centres = _spread_out(regions, rng)
    by_pair = {}
    for pair in rng.choice(np.column_stack(np.triu_indices(regions, 1)), bundles, replace=False):
        course = (_winding_course if winding else _course)(centres[pair], rng)
        by_pair[tuple(pair.tolist())] = Bundle(course, rng.uniform(*_BUNDLE_RADII_MM))
    return centres, by_pair


def _spread_out(count: int, rng: np.random.Generator) -> np.ndarray:
    """Return unit vectors along a golden-angle spiral, turned at random."""
    z = 1 - (2 * np.arange(count) + 1) / count
    azimuth = np.arange(count) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - z**2)
    turn, _ = np.linalg.qr(rng.normal(size=(3, 3)))
    return np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), z]) @ turn


def _course(centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return control points that leave one region inwards, and reach the other from within."""
    ends = _RADIUS_MM * centres + rng.uniform(-_END_SCATTER_MM, _END_SCATTER_MM, (2, 3))
    ends *= _RADIUS_MM / np.linalg.norm(ends, axis=1, keepdims=True)
    middle = 0.6 * ends.mean(axis=0) + rng.uniform(-_MIDDLE_SCATTER_MM, _MIDDLE_SCATTER_MM, 3)
    return np.array([ends[0], 0.8 * ends[0], middle, 0.8 * ends[1], ends[1]])


def _winding_course(centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Do the same by way of two points off to any side, with the tightest bend in a set range."""
    least, most = _TIGHTEST_BEND_MM
    while True:
        start, inside_start, _, inside_stop, stop = _course(centres, rng)
        ways = 0.6 * np.linspace(start, stop, 4)[1:3]
        ways += rng.uniform(-_WINDING_SCATTER_MM, _WINDING_SCATTER_MM, (2, 3))
        course = np.array([start, inside_start, *ways, inside_stop, stop])
        if least <= tightest_bend(course) <= most:
            return course
