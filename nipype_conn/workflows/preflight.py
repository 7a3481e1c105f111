"""Checks of a scan that run before any computing, and the sizes that they reveal."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from nipype_conn.bids.scans import Scan
from nipype_conn.core.atlas import read_atlas, require_overlap
from nipype_conn.core.errors import InputError, log
from nipype_conn.core.files import read_json
from nipype_conn.core.gradients import read_gradients
from nipype_conn.core.images import Image, read_header, read_mask, read_volume
from nipype_conn.core.tractograms import require_streamlines_in

_INTERPRETER_GB = 0.35
_FOD_VOLUMES = 45


@dataclass(frozen=True)
class ScanSize:
    """What memory estimates go by."""

    grid_voxels: int
    brain_voxels: int
    volumes: int

    @property
    def white_voxels(self) -> int:
        """A generous guess at the tracking mask."""
        return int(0.6 * self.brain_voxels)

    def mem_gb(
        self, *, scan_copies: float = 0, fod_copies: float = 0, more_bytes: int = 0
    ) -> float:
        """Estimate the peak of a step that holds so many float32 copies of scan and fODFs."""
        volumes = scan_copies * self.volumes + fod_copies * _FOD_VOLUMES
        return round(_INTERPRETER_GB + (4 * self.grid_voxels * volumes + more_bytes) / 2**30, 2)

    def tracking_gb(self, threads: int, more_bytes: int) -> float:
        """Estimate the peak of tracking, where each thread holds its own fODFs and batches."""
        return self.mem_gb(fod_copies=3 + threads, more_bytes=more_bytes + threads * 2**27)


class Preflight:
    """Reads a scan's header, gradients and mask, and checks other images against them."""

    def __init__(self, scan: Scan) -> None:
        self.files, self.mask_file = scan.dwi_files(), scan.mask_file()
        header = read_header(self.files["dwi_file"])
        self.gradients = read_gradients(self.files["bval_file"], self.files["bvec_file"], header)
        self.grid = header.grid
        voxels = math.prod(header.grid.shape)
        brain = int(self._brain.sum()) if self.mask_file else voxels // 2
        self.size = ScanSize(voxels, brain, header.volumes)
        _check_origin(scan)

    def check_labels(self, labels: Path, table: Path | None) -> None:
        """Raise `InputError` unless a label image is sound and lies on the brain."""
        require_overlap(labels, read_atlas(labels, table)[0], self.grid, self._brain)

    def check_tissue_map(self, path: Path) -> None:
        """Raise `InputError` unless a probability map is sound and lies on the brain."""
        values, grid = read_volume(path)
        require_overlap(path, Image(values >= values.max() / 2, grid), self.grid, self._brain)

    def check_tractogram(self, path: Path) -> None:
        """Raise `InputError` unless a tractogram's first streamlines lie in the brain."""
        require_streamlines_in(path, self._brain, self.grid)

    @cached_property
    def _brain(self) -> np.ndarray:
        whole = np.ones(self.grid.shape, bool)
        return read_mask(self.mask_file, self.grid) if self.mask_file else whole


def _check_origin(scan: Scan) -> None:
    path = scan.root / "dataset_description.json"
    description = read_json(path) if path.exists() else {}
    makers = str([description.get(key) for key in ("GeneratedBy", "PipelineDescription")])
    if "qsiprep" in makers.lower():
        raise InputError(
            f"{path} names QSIPrep, whose .bvec files would be read mirrored; "
            "give a dataset whose gradients follow FSL's convention"
        )
    if "desc" not in scan.image.entities and description.get("DatasetType") != "derivative":
        log.warning(f"{scan.image.path} is raw: motion and distortion are not corrected")
