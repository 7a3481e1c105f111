"""What the concentration moves through, and what a scheme for the equation must offer."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from nipype_conn.core.lattice import Lattice
from nipype_conn.methods.diffusion.devices import Device


class Medium(NamedTuple):
    """The domain's voxels, each with a diffusivity of its tensor times its tissue's factor."""

    lattice: Lattice
    tensors: np.ndarray  # (voxels, 3, 3) positive definite, in world space
    factors: np.ndarray  # (voxels,)

    def along_axes(self) -> np.ndarray:
        """Return the tensors with the voxel axes as units of length."""
        inverse = np.linalg.inv(self.lattice.affine[:3, :3])
        return inverse @ self.tensors @ inverse.T


class Scheme(Protocol):
    """A discretisation. A state is a (size, sources) float32 array on its device."""

    device: Device
    size: int
    rows: np.ndarray  # each domain voxel's row in a state
    pieces: np.ndarray  # each domain voxel's connected piece
    widths: Sequence[int]  # how many sources a state may hold, rising
    spare_states: int  # what `advance` needs beside its argument and results

    def depths(self) -> np.ndarray:
        """Guess how late each domain voxel is reached from the middle; only the order matters."""

    def advance(
        self, state: Any, seconds: float, watched: np.ndarray, elapsed: float = 0
    ) -> Sequence[Any]:
        """Return the states after each quarter of that time. `state` is kept.

        Before the last, only the rows marked in `watched` need be right. A state that has
        diffused for `elapsed` seconds is smooth, which may save work.
        """
