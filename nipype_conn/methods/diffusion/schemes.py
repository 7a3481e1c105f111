"""Choose a scheme, and share sources among its states."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nipype_conn.core.lanes import aligned_zeros
from nipype_conn.core.threads import chunks
from nipype_conn.methods.diffusion.chebyshev import CompiledScheme, SparseScheme
from nipype_conn.methods.diffusion.devices import Device
from nipype_conn.methods.diffusion.intervals import NODES
from nipype_conn.methods.diffusion.medium import Medium, Scheme
from nipype_conn.methods.diffusion.settings import DiffusionSettings
from nipype_conn.methods.diffusion.spectral import SpectralScheme

_KEPT_STATES = len(NODES)
_TRACE = 2.0**-50


def make_scheme(medium: Medium, settings: DiffusionSettings, device: Device) -> Scheme:
    """Discretise the medium."""
    if settings.scheme == "spectral":
        return SpectralScheme(medium, settings, device)
    return (CompiledScheme if device.is_host else SparseScheme)(medium, settings, device)


def plan(scheme: Scheme, sources: int, threads: int) -> list[list[slice]]:
    """Cut the sources into blocks of one state each, in groups that fit in memory together."""
    room = scheme.device.room() // (4 * scheme.size)
    if not scheme.device.is_host:
        fitting = room // (_KEPT_STATES + scheme.spare_states)
        blocks = chunks(sources, max(1, min(fitting, scheme.widths[-1])))
        return [[block] for block in blocks]
    width = scheme.widths[-1]
    whole = sources - sources % (threads * width)
    # What does not fill a round of the widest is shared among the threads.
    last_width = _width_for(scheme, math.ceil((sources - whole) / threads))
    starts = [*range(0, whole, width), *range(whole, sources, last_width), sources]
    blocks = [slice(start, stop) for start, stop in itertools.pairwise(starts)]
    together = threads * max(1, room // (_KEPT_STATES * width * threads))
    return [blocks[group] for group in chunks(len(blocks), together)]


def initial_state(scheme: Scheme, sources: Sequence[np.ndarray]) -> Any:
    """Put a concentration of 1 in each source's voxels."""
    state = aligned_zeros(scheme.size, _width_for(scheme, len(sources)))
    # A trace everywhere within reach keeps the front out of the slow, subnormal numbers.
    traces = np.zeros((scheme.pieces.max() + 1, state.shape[1]), np.float32)
    for lane, voxels in enumerate(sources):
        traces[scheme.pieces[voxels], lane] = _TRACE
    state[scheme.rows] = traces[scheme.pieces]
    for lane, voxels in enumerate(sources):
        state[scheme.rows[voxels], lane] = 1
    return scheme.device.put(state)


def _width_for(scheme: Scheme, sources: int) -> int:
    return next(width for width in scheme.widths if width >= sources)
