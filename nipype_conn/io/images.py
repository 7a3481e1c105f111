"""Validated readers of images, from files or from memory."""

import math
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.filebasedimages import ImageFileError
from nibabel.freesurfer.mghformat import MGHError, MGHHeader
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, SpatialImage

from nipype_conn.core.allowance import available_memory
from nipype_conn.core.conventions import IMAGE_EXTENSIONS, ShBasis
from nipype_conn.core.errors import InputError, log
from nipype_conn.core.grid import Grid, Header, Image, axis_directions
from nipype_conn.core.harmonics import ORDER_OF_COUNT, to_mrtrix_basis, turned
from nipype_conn.io.files import require_file
from nipype_conn.io.mif import MifImage, is_mif
from nipype_conn.io.orientation_sidecars import stated_harmonics

MAX_VALUES = 2**33
MAX_VOXELS = 2**28
_MOST_DEFLATION = 1032  # the most that gzip can pack
_MOST_TRAILING_BYTES = 2**26  # an .mgz ends with tags, and other programs pad
_DAMAGE: tuple[Any, ...] = (
    *(ImageFileError, HeaderDataError, MGHError, OSError, EOFError, zlib.error, isal_zlib.error),
    *(ValueError, TypeError, KeyError, OverflowError),
)


class _MghHeader(MGHHeader):
    """FreeSurfer 8 keeps an intent in the version's higher bytes: a label image's is 257."""

    @classmethod
    def _get_checks(cls) -> tuple[()]:
        return ()


class _MghImage(nib.MGHImage):
    header_class = _MghHeader


class HeldImage:
    """A nibabel image that the readers take in place of a file. Messages call it by its `name`."""

    suffix = ""

    def __init__(self, image: Any, name: str) -> None:
        if not isinstance(image, SpatialImage):
            raise InputError(
                f"{name} must be a nibabel image or a path, not {type(image).__name__}"
            )
        if image.affine is None:
            raise InputError(f"{name} has no affine, so left and right are unknown; give it one")
        self.name = image.get_filename() or name
        self.image = image

    def __str__(self) -> str:
        return self.name


ImageSource = Path | HeldImage


def image_stem(path: Path) -> str:
    """Return the file's name without its image extension."""
    extension = next((end for end in IMAGE_EXTENSIONS if path.name.endswith(end)), path.suffix)
    return path.name.removesuffix(extension)


def read_header(path: ImageSource) -> Header:
    """Check an image's header, and that the file is as long as it claims."""
    return _open(path)[1]


def read_scheme(path: Path) -> np.ndarray | None:
    """Return the (volumes, 4) gradients in a ``.mif`` header, if it has them."""
    image = _open(path)[0] if is_mif(path) else None
    with _reading(path):
        return image.scheme if image else None


def read_series(path: ImageSource) -> Image:
    """Read a 4D image as float32."""
    image, header = _open(path)
    with _reading(path):
        if isinstance(path, HeldImage):
            data = np.array(image.dataobj, np.float32, order="F")
        elif isinstance(image, MifImage):
            data = image[...].astype(np.float32, copy=False)
        else:
            with _streamed(path, image) as streamed:
                data = streamed.get_fdata(dtype=np.float32, caching="unchanged")
    data = data.reshape(*image.shape[:3], header.volumes, order="F")
    return Image(header.grid.from_stored(data), header.grid)


def read_volume(path: ImageSource) -> Image:
    """Read a 3D image in its own type. Values that are not finite become 0, with a warning."""
    image, header = _open(path)
    if header.volumes != 1:
        raise InputError(f"{path} has {header.volumes} volumes; give a single 3D image")
    with _reading(path), _streamed(path, image) as streamed:
        data = np.asarray(_voxels(streamed)[...]).reshape(image.shape[:3], order="F")
    if isinstance(path, HeldImage):
        data = data.copy(order="F")  # the caller's array is never written to
    if data.dtype.kind == "f" and (lost := np.count_nonzero(~np.isfinite(data))):
        log.warning(f"{path} has {lost} NaN or infinite voxels; they count as 0")
        data = np.where(np.isfinite(data), data, 0)
    return Image(header.grid.from_stored(data), header.grid)


def read_on_grid(path: ImageSource, grid: Grid) -> np.ndarray:
    """Read a 3D image that must lie on the given grid, in any storage order."""
    image = read_volume(path)
    require_grid(path, image.grid, grid)
    return image.data


def require_grid(path: ImageSource, found: Grid, wanted: Grid) -> None:
    """Raise `InputError` unless the file's grid is the wanted one."""
    if not wanted.matches(found):
        raise InputError(
            f"{path} ({_describe(found)}) is not on the grid of the image it goes with "
            f"({_describe(wanted)}); resample it to that grid"
        )


def read_mask(path: ImageSource, grid: Grid) -> np.ndarray:
    """Read a mask on the given grid. In a probability map, the mask is what exceeds one half."""
    values = read_on_grid(path, grid)
    mask = values > 0.5
    if not mask.any():
        raise InputError(f"{path} is an empty mask; give one that covers the tissue")
    return mask


def read_own_mask(path: ImageSource) -> Image:
    """Read a mask whose grid others are to follow."""
    grid = read_header(path).grid
    return Image(read_mask(path, grid), grid)


def read_fod(
    path: ImageSource, basis: ShBasis, mask_file: ImageSource | None
) -> tuple[np.ndarray, np.ndarray, Grid]:
    """Return the masked (voxels, coefficients) fODFs in MRtrix3's basis, the mask and the grid.

    What the image's sidecar states overrides the default basis. With no mask, it is the `extent`
    of the fODFs.
    """
    header = read_header(path)
    along_voxels = False
    if isinstance(path, Path):
        basis, along_voxels = stated_harmonics(path, basis)
    if header.volumes not in ORDER_OF_COUNT:
        raise InputError(
            f"{path} has {header.volumes} volumes, which is no even spherical-harmonic series "
            "(6, 15, 28, 45, ...); give the FOD's coefficients"
        )
    mask = read_mask(mask_file, header.grid) if mask_file else None
    fod = read_series(path).data
    mask = extent(fod) if mask is None else mask
    fod = fod[mask]
    broken = ~np.isfinite(fod).all(axis=1)
    if broken.any():
        log.warning(f"{path} has NaN or infinite values in {broken.sum()} mask voxels; left out")
        mask[mask] = ~broken
        fod = fod[~broken]
    if not fod.any():
        raise InputError(
            f"{path} is zero or NaN throughout {mask_file or 'its grid'}; "
            "check that they belong together"
        )
    fod = to_mrtrix_basis(fod, basis)
    if along_voxels:
        fod = turned(fod, axis_directions(header.grid.stored_affine))
    return fod, mask, header.grid


def extent(series: np.ndarray) -> np.ndarray:
    """Return where a model was fitted: its voxels with a value, and the holes among them."""
    from scipy import ndimage

    return ndimage.binary_fill_holes(series.any(axis=3) & np.isfinite(series).all(axis=3))


def read_tensors(path: ImageSource, grid: Grid) -> np.ndarray:
    """Read world-space tensors, in MRtrix3's order of components, on the given grid."""
    image = read_series(path)
    require_grid(path, image.grid, grid)
    if image.data.shape[3] != 6:
        raise InputError(f"{path} has {image.data.shape[3]} volumes; give a tensor's 6")
    return image.data


def read_volumes(path: ImageSource, numbers: Iterable[int]) -> Iterator[np.ndarray]:
    """Yield some volumes of a series, by rising number, holding one at a time."""
    image, (grid, _) = _open(path)
    with _reading(path), _streamed(path, image) as streamed:
        # A held image's gzipped file would be unpacked from its start for each volume.
        voxels = np.asanyarray(image.dataobj) if isinstance(path, HeldImage) else _voxels(streamed)
        for number in numbers:
            place = np.unravel_index(number, image.shape[3:], order="F") if image.shape[3:] else ()
            yield grid.from_stored(np.asarray(voxels[(..., *place)]))


def read_masked_series(
    path: ImageSource, mask: np.ndarray, numbers: np.ndarray | None = None, dtype: Any = None
) -> np.ndarray:
    """Read the (voxels, volumes) values inside a mask: by default all, in the file's type."""
    grid, volumes = read_header(path)
    numbers = np.arange(volumes) if numbers is None else numbers
    # Gathering by flat indices is several times faster than by a mask in another order.
    flat = np.arange(mask.size).reshape(grid.to_stored(mask).shape, order="F")
    places = grid.from_stored(flat)[mask]
    rows = np.empty((0, 0))
    for row, volume in enumerate(read_volumes(path, numbers)):
        if not row:
            rows = np.empty((len(numbers), len(places)), dtype or volume.dtype.type)
        rows[row] = grid.to_stored(volume).ravel(order="F")[places]
    return rows.T


def _describe(grid: Grid) -> str:
    shape = "x".join(map(str, grid.shape))
    sizes = "x".join(f"{s:.3g}" for s in grid.voxel_sizes)
    return f"{shape} voxels of {sizes} mm from {np.round(grid.affine[:3, 3], 2).tolist()}"


@contextmanager
def _reading(path: ImageSource) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(f"{path} does not fit in memory; check its header") from None
    except _DAMAGE as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path} is truncated, damaged or no NIfTI, MGZ or MIF image ({cause}); copy it again"
        ) from None


def _open(path: ImageSource) -> tuple[Any, Header]:
    if isinstance(path, HeldImage):
        return path.image, _held_header(path)
    require_file(path)
    with _reading(path):
        image: Any = MifImage(path) if is_mif(path) else _load(path)
    if not isinstance(image, nib.Nifti1Image | nib.MGHImage | MifImage):
        raise InputError(f"{path} is no NIfTI, MGZ or MIF image; convert it to .nii.gz")
    shape = tuple(map(int, image.shape))
    if len(shape) < 3 or min(shape) < 1 or _voxels(image).dtype.kind not in "biuf":
        raise InputError(f"{path} is no 3D or 4D image of real numbers; give another file")
    if math.prod(shape) > MAX_VALUES or math.prod(shape[:3]) > MAX_VOXELS:
        raise InputError(
            f"{path} claims {shape} values, over the limit of 2^28 in a volume or 2^33 in all; "
            "check its header"
        )
    stored = _voxels(image)
    if is_mif(path):
        length = stored.file_bytes
    else:
        length = stored.offset + math.prod(shape) * stored.dtype.itemsize
    # Such a file is unpacked whole, and then copied.
    if path.name.endswith(".mif.gz") and length > 2**28 and 2 * length > available_memory():
        raise InputError(
            f"{path} unpacks to {length / 1e9:.1f} GB, over half of the memory that may be used; "
            "check its header, or convert it to .nii.gz"
        )
    with _reading(path):
        _require_length(path, length)
    affine = _affine(path, image)
    with _reading(path):
        return image, Header(Grid.of(shape, affine), math.prod(shape[3:]))


def _held_header(held: HeldImage) -> Header:
    shape = held.image.shape
    if len(shape) < 3 or min(shape) < 1 or _voxels(held.image).dtype.kind not in "biuf":
        raise InputError(f"{held} is no 3D or 4D image of real numbers; give another")
    # As a file would hold it, so that a result does not depend on whether its input was saved.
    affine = _affine(held, held.image).astype(np.float32).astype(np.float64)
    return Header(Grid.of(shape, affine), math.prod(shape[3:]))


def _load(path: Path, **options: bool) -> Any:
    if path.suffix not in (".mgz", ".mgh"):
        return nib.load(path, **options)
    with ImageOpener(str(path)) as stream:
        start = stream.read(20)
    version, *shape = np.frombuffer(start, ">i4", 5).tolist()
    if version & 0xFF != 1 or not 0 < version < 2**24:
        raise ValueError(f"its version is {version}")
    # nibabel unpacks up to the tags that follow the voxels.
    if math.prod(shape[:3]) > MAX_VOXELS or math.prod(shape) > MAX_VALUES:
        raise ValueError(f"it claims {tuple(shape)} values")
    return _MghImage.from_filename(path, **options)


@contextmanager
def _streamed(path: ImageSource, image: Any) -> Iterator[Any]:
    """Yield the image with its file held open. ISA-L unpacks that twice as fast as zlib."""
    if isinstance(path, HeldImage) or is_mif(path):
        yield image
    elif path.name.endswith(".nii.gz"):
        with igzip.IGzipFile(path, "rb") as stream:
            yield type(image).from_stream(stream)
    else:
        yield _load(path, keep_file_open=True)


def _voxels(image: Any) -> Any:
    return image if isinstance(image, MifImage) else image.dataobj


def _require_length(path: Path, wanted: int) -> None:
    with path.open("rb") as stream:
        length = stream.seek(-4, 2) + 4
        trailer = int.from_bytes(stream.read(4), "little")
    if path.suffix not in (".nii", ".mif"):
        # Gzip ends with the unpacked size, which spares unpacking a whole scan to check it.
        if trailer == wanted % 2**32:
            return
        if wanted > _MOST_DEFLATION * length or (wanted > 2**30 and wanted > 100 * length):
            raise EOFError(f"{length} packed bytes do not hold the {wanted} of its header")
        length = 0
        with ImageOpener(str(path)) as stream:
            while block := stream.read(2**20):
                length += len(block)
                if length > wanted + _MOST_TRAILING_BYTES:
                    raise ValueError(
                        f"it unpacks to far more than the {wanted} bytes of its header"
                    )
    if length < wanted:
        raise EOFError(f"{length} of {wanted} bytes")


def _affine(path: ImageSource, image: Any) -> np.ndarray:
    affine = np.asarray(image.affine, np.float64)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(f"{path} has a singular or undefined affine; mend its header")
    if isinstance(image, nib.Nifti1Image):
        has_sform, has_qform = image.header["sform_code"] > 0, image.header["qform_code"] > 0
        if not (has_sform or has_qform):
            raise InputError(
                f"{path} has neither sform nor qform, so left and right are unknown; set one"
            )
        with _reading(path):
            if has_sform and has_qform and not np.allclose(affine, image.get_qform(), atol=0.01):
                log.warning(f"{path}: qform and sform disagree; the sform is used")
    return affine
