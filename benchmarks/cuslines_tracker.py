"""Our tracker beside that of cuslines for the CPU, in metres of streamline a second.

It needs ``pip install cuslines``. Theirs takes first-order probabilistic steps of half a voxel on a
sampled fODF, and ours is iFOD2, so only their speed is compared. Their time is that of the kernels
alone; ours is all of ``nc.track``.
"""

import numba
import numpy as np
from common import derivative, parse, print_table, timed
from cuslines.numba import CPUProbDirectionGetter, CPUTracker
from dipy.data import default_sphere, small_sphere

import nipype_conn as nc
from nipype_conn.core.grid import Grid
from nipype_conn.core.harmonics import ORDER_OF_COUNT, basis_matrix
from nipype_conn.io.image_writers import as_nifti
from nipype_conn.io.images import read_fod, read_volume
from nipype_conn.models.tissue_classes import WHITE

CUTOFF, ANGLE, BATCH = 0.1, 45, 10_000


def metres(streamlines: object, to_mm: np.ndarray) -> float:
    """Sum the lengths of some (points, 3) arrays."""
    steps = (np.diff(points, axis=0) @ to_mm.T for points in streamlines)
    return sum(np.linalg.norm(own, axis=1).sum() for own in steps) / 1000


def by_cuslines(
    fod: np.ndarray, mask: np.ndarray, grid: Grid, white: np.ndarray, sphere: object, count: int
) -> tuple[float, float]:
    """Return the metres and the seconds. It tracks in voxels, as if they were cubes."""
    to_mm = grid.affine[:3, :3]
    directions = sphere.vertices @ to_mm.T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    amplitudes = fod @ basis_matrix(ORDER_OF_COUNT[fod.shape[1]], directions).T.astype(np.float32)
    sampled = grid.unmask(amplitudes.clip(0), mask)
    field = sampled, sampled.max(axis=3), CUTOFF, sphere.vertices, sphere.edges
    tracker = CPUTracker(CPUProbDirectionGetter(), *field, True, np.radians(ANGLE))
    propagator = tracker.seed_propagator
    rng = np.random.default_rng(0)
    seeds = rng.choice(np.argwhere(white), count) + rng.uniform(-0.5, 0.5, (count, 3))
    propagator.propagate(seeds[:10])
    length = seconds = 0.0
    for start in range(0, count, BATCH):
        seconds += timed(lambda: propagator.propagate(seeds[start : start + BATCH]))[0]  # noqa: B023
        length += metres(propagator.as_generator(), to_mm)
    return length, seconds


if __name__ == "__main__":
    parser = parse(__doc__)
    parser.add_argument("--count", type=int, default=200_000, help="our streamlines")
    parser.add_argument("--peer-seeds", type=int, default=40_000)
    args = parser.parse_args()
    numba.set_num_threads(args.threads)
    output = derivative(args, "streamlines", "--sloppy", "--no-report")
    fod_file, mask_file = (
        output("model-csd_param-wm_dwimap.nii.gz"),
        output("desc-brain_mask.nii.gz"),
    )
    fod, mask, grid = read_fod(fod_file, "tournier07", mask_file)
    white = read_volume(output("desc-tissues_dseg.nii.gz")).data == WHITE

    given = {"mask": mask_file, "seeds": as_nifti(white.astype(np.uint8), grid)}
    given |= {"cutoff": CUTOFF, "max_angle": ANGLE, "threads": args.threads}
    nc.track(fod_file, count=10, **given)
    seconds, tracks = timed(lambda: nc.track(fod_file, count=args.count, **given))
    found = {"ours": (metres(tracks.streamlines, np.eye(3)), seconds)}
    for sphere in (default_sphere, small_sphere):
        name = f"cuslines, {len(sphere.vertices)} axes"
        found[name] = by_cuslines(fod, mask, grid, white, sphere, args.peer_seeds)
    rows = [(name, f"{m:,.0f}", f"{s:.1f}", f"{m / s:,.0f}") for name, (m, s) in found.items()]
    print_table(["tracker", "metres", "s", "metres a second"], rows)
