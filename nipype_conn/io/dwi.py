"""A diffusion scan with its gradients."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from nipype_conn.core.conventions import GradientAxes
from nipype_conn.core.errors import InputError, log
from nipype_conn.core.gradients import Gradients
from nipype_conn.core.grid import Grid
from nipype_conn.io.gradient_files import read_gradients
from nipype_conn.io.images import (
    ImageSource,
    read_header,
    read_masked_series,
    read_series,
    read_volumes,
    require_grid,
)

_ALL = slice(None)
_LEAST_LIKENESS = 0.9  # the correlation of two aligned b0 images
_LEAST_FOR_BLANK = 50  # voxels; fewer can all read 0 by noise
_DARK_SCALP_B = 400
_LEAST_KNOWN = 0.75  # of a voxel's weighted samples


@dataclass(frozen=True)
class Dwi:
    """A scan's file, read a volume at a time, and its gradients in world space."""

    path: ImageSource
    grid: Grid
    gradients: Gradients

    @cached_property
    def b0(self) -> np.ndarray:
        """The mean unweighted image; 0 where too many samples are NaN or infinite.

        Where only the unweighted ones are, it is the mean of the voxels around.
        """
        b0s = self.gradients.bvals == 0
        # In the file's order, in which adding is several times faster.
        total = np.zeros(self.grid.shape, order="F")
        known_b0s = np.zeros(self.grid.shape, np.int32, order="F")
        known_others = np.zeros(self.grid.shape, np.int32, order="F")
        for is_b0, volume in zip(b0s, self.volumes(), strict=True):
            known = np.isfinite(volume)
            if is_b0:
                known &= (volume > 0).any()  # a blank one is left out
                total += np.where(known, volume, 0)
                known_b0s += known
            else:
                known_others += known
        mean = total / np.maximum(known_b0s, 1)
        weighted = int(np.count_nonzero(~b0s))
        usable = known_others >= max(_LEAST_KNOWN * weighted, min(weighted, 6))
        if (gaps := usable & (known_b0s == 0)).any():
            from scipy.ndimage import uniform_filter

            neighbours = uniform_filter((known_b0s > 0).astype(float), 3)
            gaps &= neighbours > 0.01
            mean[gaps] = uniform_filter(mean, 3)[gaps] / neighbours[gaps]
        return np.where(usable, mean, 0).astype(np.float32, order="C")

    def weighted(self) -> np.ndarray:
        """Return the mean of the weighted volumes, from b = 400 up if there are any."""
        bvals = self.gradients.bvals
        chosen = bvals >= min(_DARK_SCALP_B, bvals.max())
        total = np.zeros(self.grid.shape, np.float32, order="F")
        known = np.zeros(self.grid.shape, np.int32, order="F")
        for volume in read_volumes(self.path, self.numbers[chosen]):
            is_known = np.isfinite(volume)
            np.add(total, volume, out=total, where=is_known, casting="unsafe")
            known += is_known
        return total / np.maximum(known, 1)

    def samples(self, mask: np.ndarray, volumes: np.ndarray | slice = _ALL) -> np.ndarray:
        """Return the (voxels, volumes) values as they are stored."""
        return read_masked_series(self.path, mask, self.numbers[volumes], np.float32)

    def signal(self, mask: np.ndarray, volumes: np.ndarray | slice = _ALL) -> np.ndarray:
        """Return the (voxels, volumes) signal.

        Negative samples are 0. Undefined ones are NaN, as is all of a blank volume.
        """
        samples = self.samples(mask, volumes)
        for volume in samples.T:
            volume[np.isinf(volume)] = np.nan
            volume[volume < 0] = 0
            if len(volume) >= _LEAST_FOR_BLANK and not (volume > 0).any():
                volume[:] = np.nan
        b0s = self.gradients.bvals[volumes] == 0
        # No model can do without a b0.
        if b0s.any() and (lacking := np.isnan(samples[:, b0s]).all(axis=1)).any():
            samples[np.ix_(lacking, b0s)] = self.b0[mask][lacking, None]
        return samples

    def volumes(self) -> Iterator[np.ndarray]:
        """Yield each (x, y, z) volume as it is stored."""
        return read_volumes(self.path, self.numbers)

    @property
    def numbers(self) -> np.ndarray:
        """Where each volume is in the file, which may also hold trace or ADC images."""
        left_out = self.gradients.left_out
        return np.delete(np.arange(len(self.gradients.bvals) + len(left_out)), list(left_out))


def read_dwi(
    dwi_file: Path,
    bval_file: Path,
    bvec_file: Path,
    axes: GradientAxes = "fsl",
    b0_threshold: float | None = None,
) -> Dwi:
    """Open a scan, without any trace or ADC volume."""
    header = read_header(dwi_file)
    signal = partial(read_masked_series, dwi_file)
    gradients = read_gradients(
        bval_file, bvec_file, header, axes, b0_threshold=b0_threshold, signal=signal
    )
    return Dwi(dwi_file, header.grid, gradients)


def join_runs(
    scans: list[Path], tables: list[Gradients], grid: Grid
) -> tuple[np.ndarray, list[float]]:
    """Return aligned runs as one series, each scaled to the first one's b0; and those scales."""
    runs, b0s, scales = [], [], []
    for path, table in zip(scans, tables, strict=True):
        data, found = read_series(path)
        require_grid(path, found, grid)
        data = table.kept(data)
        unweighted = np.nan_to_num(data[..., table.bvals == 0], posinf=0)
        not_blank = int((unweighted > 0).any(axis=(0, 1, 2)).sum())
        b0s.append(unweighted.sum(axis=3) / max(not_blank, 1))
        head = (b0s[0] > b0s[0].mean()) & (b0s[-1] > 0)
        likeness = np.corrcoef(b0s[0].ravel(), b0s[-1].ravel())[0, 1]
        if not head.any():
            raise InputError(f"{path} has no signal where {scans[0].name} has; do not merge")
        if likeness < _LEAST_LIKENESS:
            log.warning(
                f"{path}: its b0 correlates only {likeness:.2f} with {scans[0].name}'s; "
                "merged runs must already be aligned"
            )
        scales.append(float(np.median(b0s[0][head] / b0s[-1][head])))
        runs.append(data * np.float32(scales[-1]))
    return np.concatenate(runs, axis=3), scales
