"""Head motion and eddy currents within a shell, by registering each volume to its prediction.

Registering one volume at a time would hardly remove a misalignment that varies smoothly with the
gradient, since the prediction shares it. So all volumes step at once: each band of the prediction
is regressed on the derivatives of the shell's mean. Voxels count by the inverse of the band's local
variance, so that white matter's anisotropy does not pass for motion.

References
----------
Andersson JLR, Sotiropoulos SN. NeuroImage 125 (2016) 1063-1078.
doi:10.1016/j.neuroimage.2015.10.019
"""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from nipype_conn.anatomy.warping import blurred
from nipype_conn.core.gradients import LEAST_SHELL_VOLUMES
from nipype_conn.core.grid import Image
from nipype_conn.preprocessing.prediction import bands_of, fill_with_mean
from nipype_conn.preprocessing.rigid import (
    damped,
    limited,
    rigid_derivatives,
    rigid_parameters,
    rigid_step,
)
from nipype_conn.preprocessing.shells import Shell
from nipype_conn.preprocessing.shrinkage import shrunk
from nipype_conn.preprocessing.warps import RADIUS_MM, Points, Warp, eddy_terms, world_gradient

_RIGID = 6  # parameters
_SETTLED = 0.02  # of the points' spacing
_VARIANCE_WINDOW = 1.0  # its SD, in points
_VARIANCE_FLOOR = 1.0  # of the median
_BLOCKS = 4  # along each axis; their errors are taken to be independent
_MIRRORED = 2  # but for each one's twin in the other hemisphere
_SAME_PATTERN = 0.7  # a cosine
_LEAST_GAIN = 0.3  # a darker volume is blank, and tells nothing of its place


def align(
    shell: Shell, images: list[Image], points: Points, rounds: int, *, eddy: bool, threads: int
) -> None:
    """Bring a shell's volumes into line with each other. Their mean position hardly changes."""
    if len(images) < 2:
        return
    is_distorted = bool(shell.bval and shell.warps[0].direction.any())
    eddy = eddy and is_distorted and len(images) >= LEAST_SHELL_VOLUMES
    fit = _Fit(points, shell.warps[0], eddy)
    strengths = shell.strengths
    for _ in range(rounds):
        bands = bands_of(shell.gradients)
        steps, covariances = fit.steps(shell.sample(images, points, threads), bands)
        before = np.array(list(map(_parameters, shell.warps)))
        after = np.array(list(map(_stepped, shell.warps, limited(steps))))
        if shell.bval and len(images) >= LEAST_SHELL_VOLUMES:
            free = np.s_[:, : steps.shape[1]]
            after[free], slopes = shrunk(after[free], strengths, bands, covariances)
            # No volume shows the distortion that all share, but that too follows the gradient.
            shared = after[free].mean(axis=0) - strengths.mean(axis=0) @ slopes
            after[:, _RIGID : len(shared)] -= shared[_RIGID:]
            shell.eddy_slopes = slopes[:, _RIGID:] if eddy else None
        shell.warps = list(map(_with_parameters, shell.warps, after))
        change = np.linalg.norm(after - before, axis=1).max()
        if change < _SETTLED * points.grid.voxel_sizes.mean():
            break


def follow_eddy_currents(shell: Shell, lowest: Shell) -> None:
    """Take the distortion that a shell's volumes share from the lowest shell's eddy currents.

    Those are the same but for their size, and less confused by anisotropy.
    """
    own, guide = shell.eddy_slopes, lowest.eddy_slopes
    if own is None or guide is None:
        return
    overlap = np.vdot(own, guide)
    if overlap > _SAME_PATTERN * np.linalg.norm(own) * np.linalg.norm(guide):
        error = shell.strengths.mean(axis=0) @ (own - guide * overlap / np.vdot(guide, guide))
        shell.warps = [replace(warp, eddy=warp.eddy - np.r_[0, error]) for warp in shell.warps]


def _parameters(warp: Warp) -> np.ndarray:
    """Return 15 numbers in mm. The eddy currents' constant is left to the translation."""
    return np.concatenate([rigid_parameters(warp.pose, warp.centre), warp.eddy[1:]])


def _stepped(warp: Warp, step: np.ndarray) -> np.ndarray:
    parameters = _parameters(warp.moved(rigid_step(step, warp.centre)))
    parameters[_RIGID : len(step)] += step[_RIGID:]
    return parameters


def _with_parameters(warp: Warp, parameters: np.ndarray) -> Warp:
    pose = rigid_step(parameters, warp.centre)
    return replace(warp, pose=pose, eddy=np.concatenate([[0], parameters[_RIGID:]]))


class _Fit:
    """Regresses a shell's bands on how its mean would change, at some points."""

    def __init__(self, points: Points, warp: Warp, eddy: bool) -> None:
        self._points = points
        self._offsets = (points.positions - warp.centre).astype(np.float32)
        self._along = (warp.direction @ warp.pose[:3, :3]).astype(np.float32)
        self._terms = None
        if eddy:
            moved = apply_affine(warp.pose, points.positions)
            ahead, behind = (
                eddy_terms(moved + side * warp.direction, warp.centre)[:, 1:]
                for side in (0.5, -0.5)
            )
            self._terms = np.array([(ahead + behind) / 2, ahead - behind], np.float32)
        voxels = np.argwhere(points.inside)
        cells = _BLOCKS * (voxels - voxels.min(axis=0)) // (np.ptp(voxels, axis=0) + 1)
        blocks = np.ravel_multi_index(cells.T, (_BLOCKS,) * 3)
        self._blocks = [np.flatnonzero(blocks == block) for block in np.unique(blocks)]

    def steps(
        self, signal: np.ndarray, bands: list[np.ndarray]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the (volumes, parameters) steps, and the covariance of each band's errors."""
        points = self._points
        covered = points.as_volume(fill_with_mean(signal).mean(axis=0) <= 0.5)
        usable = ndimage.binary_erosion(covered, border_value=1)[points.inside]
        mean = _level(signal)
        derivatives = self._derivatives(mean)
        errors = np.hstack(bands).T @ signal
        rows = np.split(np.arange(len(errors)), np.cumsum([band.shape[1] for band in bands[:-1]]))
        weights = np.array([usable * self._precision(errors[own], mean) for own in rows])

        # Block by block, since their disagreement shows how sure the result is.
        size = derivatives.shape[1]
        curvatures = np.zeros((len(bands), len(self._blocks), size, size))
        scores = np.zeros((len(self._blocks), len(errors), size))
        for number, block in enumerate(self._blocks):
            local, local_errors = derivatives[block], errors.take(block, axis=1)
            for band, own in enumerate(rows):
                weighted = local * weights[band, block, None]
                curvatures[band, number] = weighted.T @ local
                scores[number, own] = local_errors[own] @ weighted

        steps = np.zeros((len(signal), size))
        covariances = []
        for basis, own, by_block in zip(bands, rows, curvatures, strict=True):
            inverse = np.linalg.inv(damped(by_block.sum(axis=0)))
            step = -scores[:, own].sum(axis=0) @ inverse
            pulls = ((scores[:, own] + step @ by_block) @ inverse).reshape(-1, size)
            covariances.append(_MIRRORED * (pulls.T @ pulls)[:-1, :-1] / len(own))
            steps += basis @ step
        return steps[:, :-1], covariances

    def _derivatives(self, mean: np.ndarray) -> np.ndarray:
        """Return how the (n,) mean changes with motion, any eddy currents, and last a gain."""
        gradient = world_gradient(self._points.as_volume(mean), self._points.grid)
        gradient = gradient[self._points.inside]
        columns = [rigid_derivatives(gradient, self._offsets)]
        if self._terms is not None:
            shifts, stretches = self._terms
            columns.append(shifts * (gradient @ self._along)[:, None] + stretches * mean[:, None])
        columns.append(mean[:, None] / RADIUS_MM)
        return np.hstack(columns, dtype=np.float32)

    def _precision(self, errors: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return one over the local variance of a band's (dimensions, n) samples."""
        squares = np.einsum("dn,dn->n", errors, errors)
        variance = blurred(self._points.as_volume(squares), _VARIANCE_WINDOW)[self._points.inside]
        usual = np.median(variance[mean >= min(mean.mean(), mean.max())])
        return 1 / (variance / max(usual, 1e-20) + np.float32(_VARIANCE_FLOOR))


def _level(signal: np.ndarray) -> np.ndarray:
    """Scale (volumes, n) samples to one brightness, in place, and return their mean."""
    mean = signal.mean(axis=0)
    gains = signal @ mean / max(mean @ mean, 1e-30)
    signal /= gains.clip(_LEAST_GAIN)[:, None]
    signal[gains < _LEAST_GAIN] = mean
    return signal.mean(axis=0)


def split_translation(shell: Shell) -> None:
    """Put down to eddy currents the shift along the phase axis that follows the gradient.

    The images cannot tell the two apart, so this changes only what is reported as motion.
    """
    if not np.any([warp.eddy for warp in shell.warps]):
        return
    direction = shell.warps[0].direction
    shifts = np.array([_parameters(warp)[:3] @ direction for warp in shell.warps])
    strengths = shell.strengths
    centred = strengths - strengths.mean(axis=0)
    slopes = np.linalg.lstsq(centred, shifts - shifts.mean(), rcond=0.05)[0]
    explained = np.sum((centred @ slopes) ** 2) / 3
    by_chance = np.sum((shifts - shifts.mean() - centred @ slopes) ** 2) / (len(shifts) - 4)
    constants = strengths @ slopes * max(1 - by_chance / max(explained, 1e-20), 0)
    for place, (warp, constant) in enumerate(zip(shell.warps, constants, strict=True)):
        pose = warp.pose.copy()
        pose[:3, 3] -= constant * direction
        eddy = np.concatenate([[constant], warp.eddy[1:]])
        shell.warps[place] = replace(warp, pose=pose, eddy=eddy)
