"""Gradient files, validated and brought into world space."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nipype_conn.core.conventions import GradientAxes
from nipype_conn.core.errors import InputError, log
from nipype_conn.core.files import read_text, write_text
from nipype_conn.core.grid import Grid, axis_directions
from nipype_conn.core.images import Header

B0_LIMIT = 50
_SHELL_GAP = 80
_SAME_AXIS_DEGREES = 2.0


@dataclass(frozen=True)
class Gradients:
    """One row per volume."""

    bvals: np.ndarray  # s/mm², each its shell's mean; exactly 0 at b0
    directions: np.ndarray  # unit vectors in world RAS+; 0 at b0

    @classmethod
    def joined(cls, runs: list["Gradients"], path: Path) -> "Gradients":
        """Put runs one after another, with common shells. `path` is for messages."""
        bvals = _shell_means(np.concatenate([run.bvals for run in runs]), path)
        return cls(bvals, np.concatenate([run.directions for run in runs]))

    @property
    def shells(self) -> np.ndarray:
        """The distinct b-values above 0, rising."""
        return np.unique(self.bvals[self.bvals > 0])

    def select(self, volumes: np.ndarray) -> "Gradients":
        """Keep some volumes."""
        return Gradients(self.bvals[volumes], self.directions[volumes])

    def distinct_axes(self) -> int:
        """Count the weighted directions, taking repeats and opposites once."""
        weighted = self.directions[self.bvals > 0]
        same = np.abs(weighted @ weighted.T) > np.cos(np.radians(_SAME_AXIS_DEGREES))
        return int((~np.tril(same, -1).any(axis=1)).sum())


def read_gradients(
    bval_file: Path, bvec_file: Path, scan: Header, axes: GradientAxes = "fsl"
) -> Gradients:
    """Read a scan's gradients. MRtrix3's .b table, in world space, may stand for both files."""
    if bvec_file.suffix == ".b":
        table, to_world = _read_table(bvec_file, scan.volumes), np.eye(3)
        bvals, vectors = _checked_bvals(table[:, 3], bvec_file), table[:, :3]
    else:
        bvals, vectors = _read_bvals(bval_file, scan.volumes), _read_bvecs(bvec_file, scan.volumes)
        affine = scan.grid.stored_affine
        to_world = fsl_to_world(affine) if axes == "fsl" else axis_directions(affine).T
    weighted = bvals > B0_LIMIT
    if weighted.all():
        raise InputError(f"{bval_file} has no b0 (b up to {B0_LIMIT}); add one to the scan")
    if not weighted.any():
        raise InputError(f"{bval_file} has no b-value above {B0_LIMIT}; give them in s/mm²")

    vectors[~weighted] = 0
    lengths = np.linalg.norm(vectors, axis=1)
    aimless = np.flatnonzero(weighted & ~(np.isfinite(lengths) & (lengths > 1e-3)))
    if len(aimless):
        raise InputError(
            f"{bvec_file} has a NaN or zero vector for volume {aimless[0]} (counting from 0), "
            f"whose b is {bvals[aimless[0]]:g}; mend the vector or drop the volume"
        )
    vectors[weighted] /= lengths[weighted, None]
    if lengths[weighted].min() < 0.9 * lengths.max():
        log.warning(
            f"{bvec_file}: vector lengths run from {lengths[weighted].min():.2f} to "
            f"{lengths.max():.2f} and seem to encode b-values; b is scaled by their squares"
        )
        bvals = bvals * lengths**2
        vectors[bvals <= B0_LIMIT] = 0
    return Gradients(_shell_means(bvals, bval_file), vectors @ to_world)


def write_gradients(bval_file: Path, bvec_file: Path, gradients: Gradients, grid: Grid) -> None:
    """Write FSL's files for a scan on that grid."""
    vectors = gradients.directions @ fsl_to_world(grid.stored_affine).T
    write_number_rows(bval_file, [gradients.bvals])
    write_number_rows(bvec_file, vectors.T)


def fsl_to_world(affine: np.ndarray) -> np.ndarray:
    """Return the rotation that takes row vectors from FSL's voxel axes to world space."""
    axes = axis_directions(affine)
    if np.linalg.det(axes) > 0:
        axes[:, 0] *= -1
    return axes.T


def _read_bvals(path: Path, volumes: int) -> np.ndarray:
    bvals = np.array([value for row in read_number_rows(path) for value in row])
    if len(bvals) != volumes:
        raise InputError(
            f"{path} has {len(bvals)} b-values but the scan has {volumes} volumes; "
            "give one per volume"
        )
    return _checked_bvals(bvals, path)


def _read_table(path: Path, volumes: int) -> np.ndarray:
    rows = read_number_rows(path)
    if [len(row) for row in rows] != [4] * volumes:
        raise InputError(
            f"{path} has {len(rows)} rows but the scan has {volumes} volumes; "
            "give x, y, z and b for each, with decimal points"
        )
    return np.array(rows)


def _checked_bvals(bvals: np.ndarray, path: Path) -> np.ndarray:
    if not (np.isfinite(bvals) & (bvals >= 0)).all():
        raise InputError(f"{path} has a negative or NaN b-value; mend it")
    return bvals


def _read_bvecs(path: Path, volumes: int) -> np.ndarray:
    rows = read_number_rows(path)
    widths = sorted({len(row) for row in rows})
    if (len(rows), widths) == (3, [volumes]):
        return np.array(rows).T
    if (len(rows), widths) == (volumes, [3]):
        return np.array(rows)
    raise InputError(
        f"{path} has {len(rows)} rows of {' or '.join(map(str, widths or [0]))} numbers but the "
        f"scan has {volumes} volumes; give 3 rows of {volumes}, with decimal points"
    )


def read_number_rows(path: Path) -> list[list[float]]:
    """Read the numbers on each line of a text file, whatever separates them."""
    plain = str.maketrans({",": " ", ";": " ", '"': " ", "\N{MINUS SIGN}": "-"})
    rows = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        words = line.partition("#")[0].translate(plain).split()
        try:
            rows.append([float(word) for word in words])
        except ValueError:
            raise InputError(
                f"{path} line {number} ({line[:40]!r}) is not all numbers; remove the rest"
            ) from None
    return [row for row in rows if row]


def write_number_rows(path: Path, rows: Iterable[Iterable[float]]) -> None:
    """Write a line of numbers for each row."""
    write_text(path, "".join(" ".join(f"{x:.10g}" for x in row) + "\n" for row in rows))


def _shell_means(bvals: np.ndarray, path: Path) -> np.ndarray:
    order = np.flatnonzero(bvals > B0_LIMIT)
    order = order[np.argsort(bvals[order])]
    means = np.zeros(len(bvals))
    for shell in np.split(order, np.flatnonzero(np.diff(bvals[order]) > _SHELL_GAP) + 1):
        low, high = bvals[shell].min(), bvals[shell].max()
        if high - low > max(2 * _SHELL_GAP, 0.1 * high):
            raise InputError(
                f"{path} has b-values spread from {low:g} to {high:g} that form no shells; "
                "only shelled scans can be used"
            )
        means[shell] = bvals[shell].mean()
    return means
