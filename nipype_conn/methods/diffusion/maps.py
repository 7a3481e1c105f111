"""The concentration itself, at chosen times."""

import itertools
from collections.abc import Sequence

import numpy as np

from nipype_conn.core.threads import map_threads
from nipype_conn.methods.diffusion.intervals import intervals
from nipype_conn.methods.diffusion.medium import Scheme
from nipype_conn.methods.diffusion.schemes import initial_state, plan
from nipype_conn.methods.diffusion.settings import DiffusionSettings


def concentrations(
    scheme: Scheme, sources: Sequence[np.ndarray], settings: DiffusionSettings, *, threads: int = 1
) -> np.ndarray:
    """Return the (domain voxels, sources, times) concentration at the settings' map times."""
    times = settings.map_seconds()
    stops = {0.0, *times}
    # An expansion is exact over any length of time; Crank-Nicolson needs its growing steps.
    if settings.scheme == "spectral":
        stops.update(stop for _, stop in intervals(times[-1], settings.intervals))
    maps = np.empty((len(scheme.rows), len(sources), len(times)), np.float32)

    def solve(block: slice) -> None:
        state = initial_state(scheme, sources[block])
        for start, stop in itertools.pairwise(sorted(stops)):
            state = scheme.advance(state, stop - start, np.zeros(scheme.size, bool))[-1]
            if stop in times:
                values = scheme.device.get(state)[scheme.rows, : len(sources[block])]
                maps[:, block, times.index(stop)] = values

    blocks = itertools.chain(*plan(scheme, len(sources), threads))
    map_threads(solve, blocks, threads if scheme.device.is_host else 1)
    return maps
