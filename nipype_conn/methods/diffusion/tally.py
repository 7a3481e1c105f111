"""Sums of concentration over regions, on the scheme's device."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nipype_conn.core.lanes import LINE
from nipype_conn.core.threads import chunks
from nipype_conn.methods.diffusion.excess import integrate_above
from nipype_conn.methods.diffusion.intervals import integral_above, integral_to, segment_ends
from nipype_conn.methods.diffusion.medium import Scheme

# Otherwise rounding would decide whether a piece that has settled exceeds its steady state.
MARGIN = 1.001


class RegionTally:
    """Holds the regions' voxels in batches; on a CPU, small enough for its cache."""

    def __init__(self, scheme: Scheme, regions: Sequence[np.ndarray]) -> None:
        self._device = scheme.device
        self._in_lanes = scheme.device.is_host and scheme.widths[0] % LINE == 0
        self._count = len(regions)
        voxels = np.concatenate(regions)
        owners = np.repeat(np.arange(len(regions)), [len(region) for region in regions])
        # Only the pieces that hold a region can ever hold concentration.
        used, pieces = np.unique(scheme.pieces[voxels], return_inverse=True)
        overlap = np.zeros((len(used), len(regions)))
        np.add.at(overlap, (pieces, owners), 1)
        self.steady = overlap / np.bincount(scheme.pieces)[used, None]  # (pieces, sources)
        self.steady_sums = self.steady.T @ overlap
        self.watched = np.isin(np.arange(scheme.size), scheme.rows[voxels])
        self._batches = []
        for batch in chunks(len(voxels), 2048 if scheme.device.is_host else 32_768):
            span = np.arange(owners[batch][0], owners[batch][-1] + 1)
            members = (span[:, None] == owners[batch]).astype(np.float32)
            arrays = scheme.rows[voxels[batch]], pieces[batch], members
            self._batches.append((span, *map(scheme.device.put, arrays)))

    def sums(self, state: Any) -> np.ndarray:
        """Return a state's (sources, regions) sums."""
        take = self._device.xp.take
        return self._by_region(lambda rows, _: take(state, rows, axis=0), state.shape[1])

    def above_steady(self, states: Sequence[Any], sources: slice, until: float) -> np.ndarray:
        """Integrate what exceeds the steady state, from the states at an interval's nodes.

        `until` and the result count time in lengths of the interval.
        """
        xp = self._device.xp
        width = states[0].shape[1]
        steady = self.steady[:, sources]
        # Where there is no steady state, nothing counts.
        levels = np.full((len(steady), width), 2, np.float32)
        levels[:, : steady.shape[1]] = np.where(steady > 0, MARGIN * steady, 2)
        on_device = self._device.put(levels)
        whole = integral_to(until).astype(np.float32)
        samples = segment_ends(until)

        def compiled(rows: np.ndarray, pieces: np.ndarray) -> np.ndarray:
            found = np.empty((len(rows), width), np.float32)
            integrate_above(tuple(states), rows, levels, pieces, whole, samples, until, found)
            return found

        def by_arrays(rows: Any, pieces: Any) -> Any:
            nodes = [xp.take(state, rows, axis=0) for state in states]
            return integral_above(nodes, xp.take(on_device, pieces, axis=0), until, self._device)

        return self._by_region(compiled if self._in_lanes else by_arrays, width)

    def _by_region(self, values: Callable[[Any, Any], Any], width: int) -> np.ndarray:
        totals = np.zeros((self._count, width))
        for span, rows, pieces, members in self._batches:
            totals[span] += self._device.get(members @ values(rows, pieces))
        return totals.T
