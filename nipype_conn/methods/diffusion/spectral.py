"""The publication's scheme: Fourier derivatives, Crank-Nicolson steps and preconditioned CG."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from nipype_conn.core.errors import StepError
from nipype_conn.methods.diffusion.devices import Device
from nipype_conn.methods.diffusion.intervals import NODES
from nipype_conn.methods.diffusion.medium import Medium
from nipype_conn.methods.diffusion.settings import DiffusionSettings

_PADDING = 2
_MOST_ITERATIONS = 20_000
_TINY = 1e-30


def fourier_derivative(size: int) -> np.ndarray:
    """Return the matrix that differentiates the Fourier series through an odd number of points.

    At a brain's size, a product with it is faster than a transform there and back.
    """
    waves = 2j * np.pi * np.fft.fftfreq(size)[:, None]
    return np.fft.ifft(waves * np.fft.fft(np.eye(size), axis=0), axis=0).real


class SpectralScheme:
    """Unknowns fill a periodic box around the domain, outside which nothing conducts."""

    spare_states = 14

    def __init__(self, medium: Medium, settings: DiffusionSettings, device: Device) -> None:
        mask = medium.lattice.mask
        voxels = medium.lattice.voxels()
        voxels -= voxels.min(axis=0)
        # An even size would have a zigzag whose derivative is zero, and which never decays.
        self._shape = tuple(int(last + 1 + _PADDING) | 1 for last in voxels.max(axis=0))
        self.device = device
        self.size = math.prod(self._shape)
        self._settings = settings
        self.rows = np.ravel_multi_index(tuple(voxels.T), self._shape)
        self.pieces = ndimage.label(mask)[0][mask]
        self.widths: Sequence[int] = range(1, 2 if device.is_host else 17)

        def put(values: np.ndarray) -> Any:
            return device.put(values.astype(np.float32, order="C"))

        tensors = np.zeros((3, 3, self.size))
        tensors[..., self.rows] = medium.along_axes().T * medium.factors
        self._tensors = [[put(component) for component in row] for row in tensors]
        derivatives = [fourier_derivative(size) for size in self._shape]
        self._derivatives = [put(matrix) for matrix in derivatives]
        self._diagonal = sum(
            self._along(axis, put(matrix**2), put(tensors[axis, axis][None]))
            for axis, matrix in enumerate(derivatives)
        )

    def depths(self) -> np.ndarray:
        """Return each domain voxel's distance from the middle, in voxels."""
        voxels = np.column_stack(np.unravel_index(self.rows, self._shape))
        return np.linalg.norm(voxels - voxels.mean(axis=0), axis=1)

    def advance(
        self, state: Any, seconds: float, watched: np.ndarray, elapsed: float = 0
    ) -> Sequence[Any]:
        """Return the states after each quarter of that time, which is a Crank-Nicolson step."""
        xp = self.device.xp
        now = xp.reshape(xp.reshape(state.T, (-1,)), (-1, self.size))
        states = []
        for step in np.diff(NODES).tolist():
            now = now + 2 * self._solve(now, step * seconds / 2)
            states.append(now.T)
        return states

    def _along(self, axis: int, matrix: Any, fields: Any) -> Any:
        """Multiply every line along an axis of (sources, size) fields by a matrix."""
        xp = self.device.xp
        shape = self._shape
        if axis == 2:
            lines = xp.reshape(fields, (-1, shape[2])) @ matrix.T
        else:
            lines = matrix @ xp.reshape(fields, (-1, shape[axis], math.prod(shape[axis + 1 :])))
        return xp.reshape(lines, fields.shape)

    def _divergence(self, fields: Any) -> Any:
        """Return div(K grad c)."""
        slopes = [self._along(axis, d, fields) for axis, d in enumerate(self._derivatives)]
        total = self.device.xp.zeros_like(fields)
        for axis, row in enumerate(self._tensors):
            flux = row[0] * slopes[0]
            flux += row[1] * slopes[1]
            flux += row[2] * slopes[2]
            total += self._along(axis, self._derivatives[axis], flux)
        return total

    def _solve(self, now: Any, half_step: float) -> Any:
        """Solve x = half_step div(K grad (now + x)) by CG, preconditioned with the diagonal."""
        xp = self.device.xp

        def dot(a: Any, b: Any) -> Any:
            return xp.sum(a * b, axis=1, keepdims=True)

        inverse = 1 / (1 + half_step * self._diagonal)
        change = xp.zeros_like(now)
        residual = half_step * self._divergence(now)
        direction = inverse * residual
        size = dot(residual, direction)
        enough = self._settings.tolerance**2 * dot(now, now)
        for _ in range(_MOST_ITERATIONS):
            if bool(xp.all(size <= enough)):
                return change
            image = direction - half_step * self._divergence(direction)
            length = xp.where(size > enough, size, 0.0) / (dot(direction, image) + _TINY)
            change += length * direction
            residual -= length * image
            scaled = inverse * residual
            before = size
            size = dot(residual, scaled)
            direction = scaled + size / (before + _TINY) * direction
        raise StepError("the spectral scheme's CG does not converge; raise tolerance or intervals")
