"""The diffusion equation's lattice scheme beside the spectral scheme."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from common import derivative, parse, print_table, timed, whole_atlas
from scipy.stats import spearmanr

from nipype_conn.api.atlases import read_regions_in
from nipype_conn.core.labels import region_voxels
from nipype_conn.core.lattice import Lattice
from nipype_conn.io.images import read_tensors, read_volume
from nipype_conn.methods.diffusion.chebyshev import CompiledScheme
from nipype_conn.methods.diffusion.connectome import Integrals, connectome
from nipype_conn.methods.diffusion.devices import HOST
from nipype_conn.methods.diffusion.medium import Medium
from nipype_conn.methods.diffusion.settings import DiffusionSettings
from nipype_conn.methods.diffusion.spectral import SpectralScheme
from nipype_conn.models.tensor import as_matrices
from nipype_conn.models.tissue_classes import GREY, WHITE


def read_problem(files: dict[str, Path]) -> tuple[Medium, list[np.ndarray]]:
    """Return the medium, and the regions that lie in it."""
    tissues, grid = read_volume(files["tissues_file"])
    domain = tissues >= GREY
    tensors = as_matrices(read_tensors(files["tensor_file"], grid)[domain])
    factors = np.where(tissues[domain] == WHITE, 1, DiffusionSettings.grey_ratio)
    regions = region_voxels(*read_regions_in(files["labels_file"], None, grid, domain))
    return Medium(Lattice(domain, grid.affine), tensors, factors), list(filter(len, regions))


def difference(found: Integrals, reference: Integrals) -> str:
    """Compare the rows that both have, over the entries that hold 99% of the reference."""
    rows = np.isfinite(found.thresholded + reference.thresholded).all(axis=1)
    ours, theirs = found.thresholded[rows].ravel(), reference.thresholded[rows].ravel()
    order = np.argsort(-theirs)
    held = order[: np.searchsorted(theirs[order].cumsum(), 0.99 * theirs.sum()) + 1]
    changes = np.abs(ours[held] / theirs[held] - 1)
    return (
        f"median {np.median(changes):.2%}, most {changes.max():.2%}, "
        f"rank r {spearmanr(ours, theirs)[0]:.2f}; mass error {found.mass_error:.1e}"
    )


def compare(medium: Medium, regions: list[np.ndarray], threads: int, few: int) -> None:
    """Time each solver, its set-up included."""

    def solve(kind: type, settings: DiffusionSettings, first: int | None = None) -> Integrals:
        scheme = kind(medium, settings, HOST)
        return connectome(scheme, regions, settings, threads=threads, first=first)

    default = DiffusionSettings()
    seconds, ours = timed(partial(solve, CompiledScheme, default))
    spectral = replace(default, horizon=ours.horizon)
    others = {
        "lattice, half the intervals' length": (CompiledScheme, replace(default, intervals=2)),
        "spectral": (SpectralScheme, spectral, few),
        "spectral, ten times the tolerance": (
            SpectralScheme,
            replace(spectral, tolerance=1e-3),
            few,
        ),
    }
    rows, results = [("lattice", f"{seconds:.1f}", "1", f"mass error {ours.mass_error:.1e}")], {}
    for name, arguments in others.items():
        theirs, results[name] = timed(partial(solve, *arguments))
        theirs *= len(regions) / few if "spectral" in name else 1
        reference = results["spectral"] if name.startswith("spectral,") else ours
        compared = difference(results[name], reference)
        rows.append((name, f"{theirs:.1f}", f"{theirs / seconds:.1f}", compared))
    print(f"\n{len(medium.factors):,} voxels, {len(regions)} regions, horizon {ours.horizon:.3g} s")
    print_table(["solver", "seconds for all", "times ours", "against its default"], rows)


if __name__ == "__main__":
    parser = parse(__doc__)
    parser.add_argument("--spectral-sources", type=int, default=4)
    args = parser.parse_args()
    output = derivative(args, "diffusion")
    files = {
        "tensor_file": output("param-tensor_dwimap.nii.gz"),
        "tissues_file": output("desc-tissues_dseg.nii.gz"),
        "labels_file": whole_atlas(output),
    }
    compare(*read_problem(files), args.threads, args.spectral_sources)
