"""The Markov chain's region matrix beside single runs of its rows."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import derivative, parse, run_step, timed

from nipype_conn.api.atlases import read_regions_in
from nipype_conn.api.markov_operator import read_operator
from nipype_conn.core.labels import region_voxels
from nipype_conn.methods.markov.connectome import connectome
from nipype_conn.methods.markov.propagation import Propagator
from nipype_conn.methods.markov.settings import MarkovSettings


def compare(operator: Path, labels_file: Path, settings: MarkovSettings, threads: int) -> None:
    """Print both times, at one tolerance; stop if the rows differ by more than it explains."""
    chain, grid = read_operator(operator)
    regions = region_voxels(*read_regions_in(labels_file, None, grid, chain.mask))
    together, found = timed(partial(connectome, chain, regions, settings, threads=threads))
    single = partial(
        Propagator(chain).propagate,
        tolerance=settings.matrix_tolerance,
        max_sweeps=settings.max_sweeps,
        threads=threads,
    )
    single(regions[:1])
    apart, masses = timed(lambda: [single([region]).mass[:, 0] for region in regions])
    if settings.sums == "raw":
        rows = [[mass[to].sum(dtype=float) for to in regions] for mass in masses]
        np.testing.assert_allclose(found.visits, rows, 1e-4, 20 * settings.matrix_tolerance)
    print(
        f"\n{chain.mask.sum():,} voxels, {len(chain.entries):,} entries, "
        f"{operator.stat().st_size / 2**20:.0f} MB. {len(regions)} regions: {together:.1f} s "
        f"together, {apart:.1f} s one by one, ratio {apart / together:.1f}"
    )


if __name__ == "__main__":
    parser = parse(__doc__)
    parser.add_argument("--preset", choices=["accurate", "published"], default="accurate")
    args = parser.parse_args()
    settings = MarkovSettings(preset=args.preset)
    output = derivative(args, "markov", "--markov-preset", args.preset)
    with tempfile.TemporaryDirectory() as scratch:
        field = {
            "fod_file": output(f"model-{settings.fodf}_*_dwimap.nii.gz"),
            "mask_file": output("desc-markov_mask.nii.gz"),
            "gamma_file": output("meas-gamma_desc-markov_dwimap.nii.gz"),
        }
        run_step("MarkovOperator", scratch, field | {"preset": args.preset})
        labels_file = output("desc-markov_dseg.nii.gz")
        compare(Path(scratch) / "markov.operator", labels_file, settings, args.threads)
