"""A voxel grid in the one storage order, RAS+, that remembers how the user stored it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from nibabel import orientations
from nibabel.affines import apply_affine

_RAS = orientations.axcodes2ornt("RAS")
_SAME_PLACE_MM = 0.01
# A point on a face between voxels goes to the upper one, whatever a float32 header did to it.
_FACE_SLACK = 1e-3


def axis_directions(affine: np.ndarray) -> np.ndarray:
    """Return the voxel axes as orthonormal columns: the affine without size or shear."""
    left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    return left @ right


@dataclass(frozen=True, eq=False)
class Grid:
    """`shape` and `affine` describe the RAS+ order; `stored_affine` the user's file."""

    shape: tuple[int, ...]
    affine: np.ndarray
    stored_affine: np.ndarray

    @classmethod
    def of(cls, stored_shape: tuple[int, ...], stored_affine: np.ndarray) -> "Grid":
        """Describe the grid of an image stored in any axis order."""
        order = orientations.io_orientation(stored_affine)
        shape = tuple(int(stored_shape[axis]) for axis in np.argsort(order[:, 0]))
        affine = stored_affine @ orientations.inv_ornt_aff(order, stored_shape[:3])
        return cls(shape, affine, stored_affine)

    @property
    def voxel_sizes(self) -> np.ndarray:
        """The three edge lengths in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume(self) -> float:
        """In mm³."""
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def positions(self) -> np.ndarray:
        """Return the (x, y, z, 3) voxel centres in world mm."""
        return apply_affine(self.affine, np.moveaxis(np.indices(self.shape), 0, -1))

    def from_stored(self, data: np.ndarray) -> np.ndarray:
        """View stored data in RAS+ order."""
        return orientations.apply_orientation(data, orientations.io_orientation(self.stored_affine))

    def to_stored(self, data: np.ndarray) -> np.ndarray:
        """View RAS+ data in the user's order."""
        return orientations.apply_orientation(data, self._to_stored_order())

    def in_ras(self) -> "Grid":
        """Describe this grid, to be written in RAS+ order."""
        return Grid.of(self.shape, self.affine)

    def stored_alike(self, shape: tuple[int, ...], affine: np.ndarray) -> "Grid":
        """Describe another RAS+ grid, to be written in this one's storage order."""
        back = self._to_stored_order()
        stored_shape = tuple(shape[axis] for axis in np.argsort(back[:, 0]))
        return Grid.of(stored_shape, affine @ orientations.inv_ornt_aff(back, shape))

    def part(self, low: np.ndarray, high: np.ndarray) -> "Grid":
        """Describe the voxels from one corner up to, and without, another."""
        affine = self.affine.copy()
        affine[:3, 3] += affine[:3, :3] @ low
        return self.stored_alike(tuple(high - low), affine)

    def padded(self, data: np.ndarray, part: "Grid") -> np.ndarray:
        """Bring a 3D or 4D image from a `part` of this grid onto all of it, with 0 elsewhere."""
        low = np.rint(np.linalg.solve(self.affine, part.affine[:, 3])[:3]).astype(int)
        whole = np.zeros(self.shape + data.shape[3:], data.dtype)
        whole[tuple(map(slice, low, low + part.shape))] = data
        return whole

    def _to_stored_order(self) -> np.ndarray:
        return orientations.ornt_transform(_RAS, orientations.io_orientation(self.stored_affine))

    def matches(self, other: "Grid") -> bool:
        """Tell whether both grids put the same voxels in the same places."""
        corners = np.ones((4, 8))
        corners[:3] = np.indices((2, 2, 2)).reshape(3, -1) * np.array(self.shape)[:, None]
        drift = np.abs((self.affine - other.affine) @ corners).max()
        return self.shape == other.shape and bool(drift < _SAME_PLACE_MM)

    def sample(self, data: np.ndarray, source: "Grid") -> np.ndarray:
        """Bring a 3D image from `source` onto this grid by nearest voxel; 0 beyond its edge."""
        if self.matches(source):
            return data
        to_source = np.linalg.inv(source.affine) @ self.affine
        x, y, z = np.indices(self.shape, sparse=True)
        padded = np.pad(data, 1)
        found = np.empty(self.shape, data.dtype)
        # A plane at a time, whose indices stay in the cache.
        for plane, own_x in zip(found, x, strict=True):
            nearest = [
                np.floor(a * own_x + b * y + c * z + (shift + 0.5 + _FACE_SLACK)).clip(-1, size) + 1
                for (a, b, c, shift), size in zip(to_source[:3], source.shape, strict=True)
            ]
            plane[:] = padded[tuple(index[0].astype(np.intp) for index in nearest)]
        return found

    def average(self, data: np.ndarray, source: "Grid") -> np.ndarray:
        """Bring a continuous 3D map from `source` onto this grid, averaging over about a voxel."""
        from scipy import ndimage

        values = data.astype(np.float32)
        if self.matches(source):
            return values
        variance = np.maximum((self.voxel_sizes / source.voxel_sizes) ** 2 - 1, 0) / 12
        smooth = ndimage.gaussian_filter(values, np.sqrt(variance))
        to_source = np.linalg.inv(source.affine) @ self.affine
        return ndimage.affine_transform(
            smooth, to_source, output_shape=self.shape, order=1, mode="grid-constant"
        )

    def unmask(self, values: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Undo ``image[mask]``, with 0 outside the mask."""
        image = np.zeros(self.shape + values.shape[1:], values.dtype)
        image[mask] = values
        return image


class Image(NamedTuple):
    """Voxel values in RAS+ order."""

    data: np.ndarray
    grid: Grid

    def moved(self, transform: np.ndarray) -> "Image":
        """Apply a 4 x 4 transform of world space, without resampling."""
        stored = self.grid.to_stored(self.data)
        grid = Grid.of(stored.shape, transform @ self.grid.stored_affine)
        return Image(grid.from_stored(stored), grid)


class Header(NamedTuple):
    """What is known of an image without reading its voxels."""

    grid: Grid
    volumes: int
