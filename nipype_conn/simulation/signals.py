"""Diffusion signals from bundle geometry: tubes of fibres in isotropic tissue."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from nipype_conn.core.gradients import Gradients

AXIAL, RADIAL, GREY_DIFFUSIVITY, CSF_DIFFUSIVITY = 1.7e-3, 0.3e-3, 0.8e-3, 3e-3  # mm²/s
WHITE_B0 = 1000.0
GREY_B0 = 1300.0
CSF_B0 = 2400.0
_SAMPLE_MM = 0.25


@dataclass(frozen=True)
class Bundle:
    """A tube around a smooth curve through control points, in world mm."""

    points: np.ndarray
    radius: float

    def fibres_at(self, positions: np.ndarray, edge: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the tube's share of voxels `edge` mm wide at these positions, and its tangents."""
        curve, samples = _curve_through(self.points)
        distance, nearest = KDTree(curve(samples)).query(
            positions, distance_upper_bound=self.radius + edge
        )
        tangents = curve(samples, 1)
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        share = np.clip(0.5 + (self.radius - distance) / edge, 0, 1)
        return share, tangents[np.minimum(nearest, len(samples) - 1)]


def tightest_bend(points: np.ndarray) -> float:
    """Return the least radius of curvature of a bundle through these control points, in mm."""
    curve, samples = _curve_through(points)
    velocity = curve(samples, 1)
    turning = np.linalg.norm(np.cross(velocity, curve(samples, 2)), axis=1)
    return float(1 / (turning / np.linalg.norm(velocity, axis=1) ** 3).max())


def _curve_through(points: np.ndarray) -> tuple[CubicSpline, np.ndarray]:
    along = np.cumsum([0, *np.linalg.norm(np.diff(points, axis=0), axis=1)])
    return CubicSpline(along, points, bc_type="natural"), np.arange(0, along[-1], _SAMPLE_MM)


def simulate_signal(
    positions: np.ndarray,
    edge: float,
    bundles: Sequence[Bundle],
    gradients: Gradients,
    *,
    most_fibre: np.ndarray,
    csf: np.ndarray,
    adding: bool = False,
) -> np.ndarray:
    """Return the noise-free (voxels, volumes) signal.

    Parameters
    ----------
    positions : (voxels, 3) array
        Voxel centres in world mm; voxels are `edge` mm wide.
    most_fibre : (voxels,) array
        The share of each voxel that fibres may fill. Crossing bundles divide it.
    csf : (voxels,) boolean array
        Where the rest of the voxel is free water, not grey matter.
    adding
        Crossing bundles add their signals, and so keep their fibre density.
    """
    bvals = gradients.bvals
    fibres = np.zeros((len(positions), len(bvals)))
    filled = np.zeros(len(positions))
    for bundle in bundles:
        share, tangents = bundle.fibres_at(positions, edge)
        inside = share > 0
        diffusivity = RADIAL + (AXIAL - RADIAL) * (tangents[inside] @ gradients.directions.T) ** 2
        fibres[inside] += share[inside, None] * WHITE_B0 * np.exp(-bvals * diffusivity)
        filled += share
    scale = most_fibre / (1 if adding else np.maximum(filled, 1))
    water, grey = (
        CSF_B0 * np.exp(-bvals * CSF_DIFFUSIVITY),
        GREY_B0 * np.exp(-bvals * GREY_DIFFUSIVITY),
    )
    rest = np.where(csf[:, None], water, grey)
    return scale[:, None] * fibres + (1 - scale * filled).clip(0)[:, None] * rest


def add_rician_noise(signal: np.ndarray, snr: float, seed: int) -> np.ndarray:
    """Return the magnitude of the signal plus complex noise; `snr` is white matter's at b0."""
    real, imaginary = np.random.default_rng(seed).normal(0, WHITE_B0 / snr, (2, *signal.shape))
    return np.hypot(signal + real, imaginary)


def spiral_scheme(shells: Sequence[float], directions: int, b0s: int = 2) -> Gradients:
    """Spread directions over a hemisphere along a golden-angle spiral, dealt out to the shells."""
    turn = np.arange(directions * len(shells))
    z = (turn + 0.5) / len(turn)
    azimuth = turn * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - z**2)
    vectors = np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), z])
    bvals = np.concatenate([np.zeros(b0s), np.tile(shells, directions)])
    return Gradients(bvals, np.vstack([np.zeros((b0s, 3)), vectors]))
