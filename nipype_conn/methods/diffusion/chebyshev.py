"""The lattice scheme: Chebyshev expansions of the operator's exponential."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from nipype_conn.core import lanes
from nipype_conn.methods.diffusion.conductances import conductances, fastest_rate
from nipype_conn.methods.diffusion.devices import Device
from nipype_conn.methods.diffusion.medium import Medium
from nipype_conn.methods.diffusion.recurrence import sum_series, wavefront
from nipype_conn.methods.diffusion.series import later_coefficients
from nipype_conn.methods.diffusion.settings import DiffusionSettings
from nipype_conn.methods.diffusion.stiffness import STIFF_SHARE, fastest_rate_of, softened

_STRIP = 12
_WORTH_SOFTENING = 0.75  # of the fastest rate


class SparseScheme:
    """The scheme through a device's own sparse product."""

    widths: Sequence[int] = range(1, 129)
    spare_states = 4

    def __init__(self, medium: Medium, settings: DiffusionSettings, device: Device) -> None:
        # In narrow strips, a voxel's neighbours are still in the cache when it is reached.
        order = np.argsort(medium.lattice.voxels()[:, 1] // _STRIP, kind="stable")
        links = conductances(medium)
        self.device = device
        self.size = len(order)
        self.rows = np.argsort(order)
        self.pieces = csgraph.connected_components(links, directed=False)[1]
        self._tolerance = settings.tolerance
        self._medium = medium
        self._links = links.astype(np.float32)
        links = links[order][:, order]
        self._early = self._late = self._operator(links, fastest_rate(links))
        soft = softened(links)
        if (rate := fastest_rate_of(soft)) < _WORTH_SOFTENING * self._early[0]:
            self._late = self._operator(soft, rate)

    def depths(self) -> np.ndarray:
        """Return the root of the time that a front takes from the middle to each domain voxel."""
        positions = self._medium.lattice.positions()
        away = np.linalg.norm(positions - positions.mean(axis=0), axis=1)
        in_largest_piece = self.pieces == np.bincount(self.pieces).argmax()
        middle = np.lexsort((away, -self._medium.factors, ~in_largest_piece))[0]
        lengths = self._links.astype(float)
        lengths.data **= -0.5
        return csgraph.dijkstra(lengths, indices=middle)

    def advance(
        self, state: Any, seconds: float, watched: np.ndarray, elapsed: float = 0
    ) -> Sequence[Any]:
        """Return the states after each quarter of that time."""
        # From then on, softening changes no mode by more than about the tolerance.
        is_late = elapsed * self._late[0] >= STIFF_SHARE / self._tolerance
        rate, held = self._late if is_late else self._early
        series = later_coefficients(rate * seconds, rate * elapsed, self._tolerance)
        return self._sum(held, state, series, watched)

    def _operator(self, links: sparse.csr_array, rate: float) -> tuple[float, Any]:
        return rate, self._hold((4 / rate * links).astype(np.float32).sorted_indices())

    def _hold(self, links: sparse.csr_array) -> Any:
        # On a grid of 2^-23 the diagonal is exact, so that no row gains or loses mass.
        links.data = np.ceil(links.data * 2**23) / 2**23
        diagonal = sparse.diags_array(2 - links.astype(float).sum(axis=1))
        return self.device.sparse((links + diagonal).astype(np.float32).tocsr())

    def _sum(self, held: Any, state: Any, series: np.ndarray, watched: np.ndarray) -> Sequence[Any]:
        sums = [weight * state for weight in series[0].tolist()]
        before = None
        now = state
        for weights in series[1:]:
            after = held @ now
            after -= after / 2 if before is None else before
            for node in np.flatnonzero(weights):
                sums[node] += float(weights[node]) * after
            before, now = now, after
        return sums


class CompiledScheme(SparseScheme):
    """The scheme on the CPU, with a source in each vector lane."""

    widths = (16, 32, 48)
    spare_states = 2

    def _hold(self, links: sparse.csr_array) -> Any:
        runs = wavefront(links.indptr, links.indices)
        return links.indptr.astype(np.uint32), links.indices.astype(np.uint32), links.data, runs

    def _sum(
        self, held: Any, state: np.ndarray, series: np.ndarray, watched: np.ndarray
    ) -> Sequence[np.ndarray]:
        even, odd, *sums = (lanes.aligned_empty(*state.shape) for _ in range(2 + series.shape[1]))
        like = lanes.width(state.shape[1])
        sum_series(*held, watched, state, even, odd, tuple(sums), series.astype(np.float32), like)
        return sums
