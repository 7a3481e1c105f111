"""All pairs of voxels beside SciPy's Dijkstra and OpenCL, and how time and memory grow."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from common import derivative, in_fresh_process, parse, print_table, run_step, timed
from scipy.sparse import csgraph

from nipype_conn.core import opencl_devices
from nipype_conn.core.grid import Grid
from nipype_conn.core.images import read_tensors, read_volume, write_image
from nipype_conn.core.lattice import Lattice
from nipype_conn.core.threads import chunks
from nipype_conn.methods.voxel import opencl
from nipype_conn.methods.voxel.connectome import connectome
from nipype_conn.methods.voxel.graph import BLOCK, Graph, build_graph
from nipype_conn.methods.voxel.relaxation import CpuSolver
from nipype_conn.models.tensor import as_matrices


def compare(graph: Graph, threads: int, device_name: str | None) -> None:
    """Time each solver per source; stop if its costs differ from Dijkstra's."""
    count, matrix = len(graph.voxels), graph.matrix().astype(float)
    blocks = chunks(count, BLOCK)[:-1]
    blocks = blocks[:: max(len(blocks) // 12, 1)]
    dijkstra, expected = timed(
        partial(csgraph.dijkstra, matrix, indices=[b.start for b in blocks]), 3
    )
    dijkstra /= len(blocks)

    def sampled(make: Callable[[], CpuSolver | opencl.OpenClSolver]) -> tuple[float, str]:
        solver = make()
        solver.solve(blocks[0])
        seconds, found = timed(lambda: [solver.solve(block)[:, 0].copy() for block in blocks])
        np.testing.assert_allclose(found, expected, rtol=1e-4)
        compared = np.isfinite(expected) & (expected > 0)
        error = np.abs(np.array(found)[compared] / expected[compared] - 1).max()
        return seconds / len(blocks) / BLOCK, f"{error:.0e}"

    times = {"ours, 1 thread, paths alone": sampled(partial(CpuSolver, graph))}
    groups = np.arange(count) * 1000 // count
    reductions = {"between": [groups // 12, groups], "within": [groups], "threads": threads}
    ours, _ = timed(partial(connectome, graph, partial(CpuSolver, graph), **reductions))
    times[f"ours, {threads} threads, with reductions"] = ours / count, ""
    if device_name:
        device = opencl_devices.find_device(device_name, threads)
        times[opencl_devices.describe(device)] = sampled(
            partial(opencl.OpenClSolver, graph, device)
        )
    times["SciPy's Dijkstra, 1 thread"] = dijkstra, ""
    print(f"\n{count:,} voxels, {len(graph.heads) // 2:,} edges")
    print_table(
        ["solver", "ms per source", "times Dijkstra's speed", "largest error"],
        [(name, f"{1e3 * s:.3f}", f"{dijkstra / s:.0f}", e) for name, (s, e) in times.items()],
    )


def resampled(files: dict[str, Path], size: float, folder: Path) -> dict[str, Path]:
    """Bring the tensors and images to cubic voxels of that size, by nearest voxel."""
    grid = read_volume(files["mask_file"]).grid
    scales = size / grid.voxel_sizes
    fine = Grid.of(tuple((grid.shape / scales).astype(int)), grid.affine * [*scales, 1])
    for name, path in files.items():
        data = read_tensors(path, grid) if name == "tensor_file" else read_volume(path).data
        volumes = np.moveaxis(data.reshape(*grid.shape, -1), 3, 0)
        stack = np.stack([fine.sample(volume, grid) for volume in volumes], axis=3)
        write_image(folder / f"{name}.nii", stack, fine)
    return {name: folder / f"{name}.nii" for name in files}


if __name__ == "__main__":
    parser = parse(__doc__)
    parser.add_argument("--opencl-device", help="part of its name, such as Portable")
    parser.add_argument("--sizes", type=float, nargs="*", default=[2.5], help="other voxels, mm")
    args = parser.parse_args()
    output = derivative(args, "voxel")
    files = {
        "tensor_file": output("param-tensor_dwimap.nii.gz"),
        "mask_file": output("desc-voxel_mask.nii.gz"),
        "clusters_file": output("desc-voxel_dseg.nii.gz"),
        "labels_file": output("atlas-*_dseg.tsv").with_suffix(".nii.gz"),
    }
    mask, grid = read_volume(files["mask_file"])
    tensors = as_matrices(read_tensors(files["tensor_file"], grid)[mask > 0])
    compare(build_graph(Lattice(mask > 0, grid.affine), tensors), args.threads, args.opencl_device)
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for size in (None, *args.sizes):
            given = resampled(files, size, Path(scratch)) if size else files
            inputs = given | {"num_threads": args.threads}
            seconds, peak = in_fresh_process(run_step, "VoxelConnectome", scratch, inputs)
            voxels = np.count_nonzero(read_volume(given["mask_file"]).data)
            rows.append((f"{size or 'own'}", f"{voxels:,}", f"{seconds:.0f}", f"{peak:.0f}"))
    print_table(["voxel size", "voxels", "seconds, from files to files", "peak MB"], rows)
