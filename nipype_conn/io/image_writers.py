"""Write images whole or not at all, in the storage order that the user's were read in."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from nipype_conn.core.atomic import replacing
from nipype_conn.core.grid import Grid


def write_image(path: Path, data: np.ndarray, grid: Grid) -> None:
    """Write RAS+ data in the storage order that the grid was read in."""
    write_nifti(path, as_nifti(data.astype(np.uint8) if data.dtype == bool else data, grid))


def write_nifti(path: Path, image: nib.Nifti1Image) -> None:
    """Write an image whole or not at all."""
    if isinstance(series := image.dataobj, MaskedSeries):
        write_masked_series(path, series.values, series.mask, series.grid)
        return
    with _writing(path) as stream:
        image.to_stream(stream)


@contextmanager
def _writing(path: Path) -> Iterator[Any]:
    with replacing(path) as partial, partial.open("wb") as stream:
        if path.suffix != ".gz":
            yield stream
            return
        # Not by ISA-L, which is faster: results are compared by their bytes, on any processor.
        with gzip.GzipFile("", "wb", 1, stream, mtime=0) as packed:
            # Images are noise between runs of zeros, so a search for repeats only takes time.
            packed.compress = zlib.compressobj(1, wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)
            yield packed


class MaskedSeries:
    """The voxels of a 4D image that is 0 outside a small mask, spread out only when asked for."""

    ndim = 4

    def __init__(self, values: np.ndarray, mask: np.ndarray, grid: Grid) -> None:
        self.values = values
        self.mask = mask
        self.grid = grid
        self.dtype = values.dtype
        self.shape = (*grid.to_stored(mask).shape, values.shape[1])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.grid.to_stored(self.grid.unmask(self.values, self.mask)), dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self)[index]

    def as_nifti(self) -> nib.Nifti1Image:
        """Return the image, in the user's storage order."""
        blank = as_nifti(
            np.broadcast_to(self.dtype.type(0), (*self.grid.shape, self.shape[3])), self.grid
        )
        return nib.Nifti1Image(self, blank.affine, blank.header)


def write_masked_series(path: Path, values: np.ndarray, mask: np.ndarray, grid: Grid) -> None:
    """Write (voxels, volumes) values as a 4D image that may be too large to hold."""
    blank = np.broadcast_to(values.dtype.type(0), (*grid.shape, values.shape[1]))
    header = as_nifti(blank, grid).header
    header.set_slope_inter(1, 0)
    with _writing(path) as stream:
        header.write_to(stream)
        for volume in values.T:
            stream.write(grid.to_stored(grid.unmask(volume, mask)).tobytes(order="F"))


def as_nifti(data: np.ndarray, grid: Grid) -> nib.Nifti1Image:
    """Return RAS+ data as an image in the user's storage order."""
    image = nib.Nifti1Image(grid.to_stored(data), grid.stored_affine, dtype=data.dtype)
    image.set_sform(grid.stored_affine, code="scanner")
    image.header.set_xyzt_units("mm")
    # A qform cannot hold shear; then the sform stands alone, so that no tool picks the other.
    if np.allclose(image.get_qform(), grid.stored_affine, atol=1e-4):
        image.set_qform(grid.stored_affine, code="scanner", update_affine=False)
    return image
