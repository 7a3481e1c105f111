"""Connectivity on fsaverage's cortex: one region's as paint, and all as a graph to turn."""

import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, to_hex, to_rgb
from matplotlib.figure import Figure
from nibabel.affines import apply_affine, from_matvec
from scipy.linalg import orthogonal_procrustes
from scipy.spatial import KDTree

from nipype_conn.anatomy.hemispheres import LEFT, RIGHT
from nipype_conn.anatomy.region_names import cortex
from nipype_conn.core.grid import Image
from nipype_conn.core.labels import LabelTable, row_numbers
from nipype_conn.core.lattice import Lattice
from nipype_conn.reports.fsaverage import inflated_view, read_fsaverage
from nipype_conn.reports.glass_brain import strongest_edges
from nipype_conn.reports.matrix_figures import Regions, fitting_scale, mark_clipping, tick_format
from nipype_conn.reports.pages import WIDTH_INCHES, Picture

_SIDES = {"left": LEFT, "right": RIGHT}
_LEAST_MM3, _REACH_MM, _LEAST_COVER, _ROUNDS = 250_000, 6.0, 0.75, 60
_HAND_AREA = (-38, -22, 56)
_SEED_COLOUR = "#00a0e0"
_KEY_COLOURS = 32


class Cortex(NamedTuple):
    """An atlas on fsaverage5."""

    rows: dict[str, np.ndarray]  # by side, each vertex's row of the matrix; -1 for none
    seed: int  # the row at the left hand area
    to_fsaverage: np.ndarray


def fit_cortex(atlas: Image, table: LabelTable, sides: np.ndarray) -> Cortex | None:
    """Lay fsaverage onto the atlas by an affine fit; None unless that is a whole human cortex."""
    mask = np.isin(atlas.data, cortex(table))
    if mask.sum() * atlas.grid.voxel_volume < _LEAST_MM3:
        return None
    points = Lattice(mask, atlas.grid.affine).positions()
    rows = row_numbers(atlas.data[mask], table) - 1
    own = [np.flatnonzero(sides[rows] == side) for side in _SIDES.values()]
    if not all(map(len, own)):
        return None
    trees = [KDTree(points[voxels]) for voxels in own]
    middle = np.array(
        [
            (read_fsaverage("pial", side)[0] + read_fsaverage("white", side)[0]) / 2
            for side in _SIDES
        ]
    )
    vertices = middle.reshape(-1, 3)
    mesh_tree = KDTree(middle.reshape(-1, 3))
    to_scan = from_matvec(np.eye(3), points.mean(axis=0) - vertices.mean(axis=0))
    some = points[:: 1 + len(points) // 3000]
    few = vertices[::7]
    tree = KDTree(points[:: 1 + len(points) // 20_000])
    # Closest points both ways, or the mesh would shrink into the labels.
    for done in range(_ROUNDS):
        sources = [few, vertices[mesh_tree.query(apply_affine(np.linalg.inv(to_scan), some))[1]]]
        targets = [tree.data[tree.query(apply_affine(to_scan, few))[1]], some]
        # Turn first: a free affine would take up a tilted head as a shear.
        to_scan = _fitted(np.vstack(sources), np.vstack(targets), done < 0.75 * _ROUNDS)
    painted = {}
    for side, side_tree, voxels, mesh in zip(_SIDES, trees, own, middle, strict=True):
        distances, nearest = side_tree.query(apply_affine(to_scan, mesh))
        painted[side] = np.where(distances < _REACH_MM, rows[voxels[nearest]], -1)
    if np.mean([found >= 0 for found in painted.values()]) < _LEAST_COVER:
        return None
    away = np.linalg.norm(middle[0] - _HAND_AREA, axis=1) + 1e3 * (painted["left"] < 0)
    return Cortex(painted, int(painted["left"][away.argmin()]), np.linalg.inv(to_scan))


def _fitted(sources: np.ndarray, targets: np.ndarray, keep_shape: bool) -> np.ndarray:
    source_mean, target_mean = sources.mean(axis=0), targets.mean(axis=0)
    sources, targets = sources - source_mean, targets - target_mean
    if keep_shape:
        turn, spread = orthogonal_procrustes(sources, targets)
        linear = turn.T * spread / np.sum(sources**2)
    else:
        linear = np.linalg.lstsq(sources, targets)[0].T
    return from_matvec(linear, target_mean - linear @ source_mean)


def cortex_pictures(
    fit: Cortex, matrix: np.ndarray, regions: Regions, label: str
) -> Iterator[Picture]:
    """Yield the painted surface, and the graph."""
    caption = (
        f"The connections of {regions.names[fit.seed]}, in blue. Regions are laid onto fsaverage "
        "by an affine fit, so their outlines are approximate. Grey is 0, or no region."
    )
    yield Picture.drawn(_paint, fit, matrix, label, caption=caption, kind="jpeg")
    if len(edges := strongest_edges(matrix)):
        caption = "The strongest edges, as in the picture beside the matrix. Drag to turn."
        yield Picture("", caption, graph=_turnable(fit, matrix, edges, regions, label))


def _paint(fit: Cortex, matrix: np.ndarray, label: str) -> Figure:
    strengths = np.nan_to_num(matrix[fit.seed] + matrix[:, fit.seed]) / 2
    scale = fitting_scale(np.where(np.arange(len(matrix)) == fit.seed, strengths[:, None], 0))
    if isinstance(scale, LogNorm) and scale.vmin and scale.vmax:
        scale.vmin = max(scale.vmin, scale.vmax / 1e4)
    palette = colormaps["magma_r"]
    colours = palette(scale(strengths))[:, :3]
    colours[fit.seed] = to_rgb(_SEED_COLOUR)
    shown = np.append((strengths > 0) | (np.arange(len(matrix)) == fit.seed), False)
    figure = Figure(figsize=(WIDTH_INCHES, 2.1))
    views = [("left", "lateral"), ("left", "medial"), ("right", "medial"), ("right", "lateral")]
    for place, (side, view) in enumerate(views):
        rows = fit.rows[side]
        in_sulcus = read_fsaverage("sulc", side)[0][:, None] > 0
        paint = np.where(shown[rows, None], colours[rows], 0.85) * np.where(in_sulcus, 0.88, 1)
        from_left = (side == "left") == (view == "lateral")
        axes = figure.add_axes((0.225 * place + 0.005, 0.02, 0.215, 0.86))
        axes.imshow(inflated_view(side, paint, from_left=from_left), interpolation="bilinear")
        axes.set_axis_off()
        figure.text(0.225 * place + 0.11, 0.92, f"{side}, {view}", ha="center")
    beside = figure.add_axes((0.925, 0.17, 0.01, 0.64))
    bar = figure.colorbar(ScalarMappable(scale, palette), cax=beside, format=tick_format(scale))
    bar.set_label(label, parse_math=False, size=8)
    bar.minorticks_off()
    mark_clipping(bar, np.delete(strengths, fit.seed))
    return figure


def _turnable(
    fit: Cortex, matrix: np.ndarray, edges: np.ndarray, regions: Regions, label: str
) -> str:
    """Describe the graph for ``graph.js``, with the strongest edge first."""
    assert regions.centres is not None
    edges = edges[::-1]
    strengths = np.nan_to_num(matrix + matrix.T)[tuple(edges.T)] / 2
    shares = np.linspace(0, 1, _KEY_COLOURS)
    pial = np.vstack([read_fsaverage("pial", side)[0] for side in _SIDES])
    graph = {
        "nodes": np.nan_to_num(apply_affine(fit.to_fsaverage, regions.centres)).round(1).tolist(),
        "names": regions.names,
        "sides": regions.sides.tolist(),
        "edges": edges.tolist(),
        "strengths": strengths.tolist(),
        "label": label,
        # The palest colours would not show as lines.
        "colours": list(map(to_hex, colormaps["magma_r"](0.15 + 0.85 * shares))),
        "cortex": np.rint(pial[::8]).astype(int).ravel().tolist(),
    }
    return json.dumps(graph, separators=(",", ":"))
