"""The publication's experiment: traditional against pass-through counting at four resolutions."""

import tempfile
from pathlib import Path

import numpy as np
from common import atlas_inputs, derivative, parse, print_table, timed

from nipype_conn.interfaces import PassthroughCounts, SourceRegions, TargetRegions, Tractography
from nipype_conn.interfaces.base import Step
from nipype_conn.io.image_writers import write_image
from nipype_conn.io.images import read_fod, read_masked_series, read_volume
from nipype_conn.methods.passthrough.settings import PassthroughSettings
from nipype_conn.models import mrtrix
from nipype_conn.tracking.batches import TrackingField
from nipype_conn.tracking.mrtrix_engine import MrtrixTracker
from nipype_conn.tracking.settings import RecipeSettings
from nipype_conn.workflows.nodes import configured

RESOLUTIONS = ("2", "1.75", "1.5", "1.25")
SETTINGS = PassthroughSettings()
RECIPE = RecipeSettings.of(SETTINGS)


class Bench:
    """Runs interfaces with the method's defaults, each in a folder of its own."""

    def __init__(self, scratch: str, threads: int) -> None:
        self.scratch, self.threads = scratch, threads

    def __call__(self, interface: type[Step], **inputs: object) -> tuple[float, object]:
        """Return the seconds and the outputs."""
        settings = RECIPE if interface is Tractography else SETTINGS
        step = configured(interface, settings, num_threads=self.threads, **inputs)
        return timed(lambda: step.run(cwd=tempfile.mkdtemp(dir=self.scratch)).outputs)


def sample_of(source_file: str, size: int) -> tuple[Path, np.ndarray, int]:
    """Save a random sample of the source's voxels; return its file and mask, and their total."""
    labels, grid = read_volume(Path(source_file))
    voxels = np.flatnonzero(labels)
    sample = np.zeros(grid.shape, bool)
    sample.flat[np.random.default_rng(0).permutation(voxels)[:size]] = True
    path = Path(source_file).with_name("sample.nii")
    write_image(path, sample, grid)
    return path, sample, len(voxels)


def tckgen_seconds(run: Bench, field: dict[str, Path], source_file: str, size: int) -> float:
    """Return what ``tckgen`` takes for one voxel's seeds with our settings, less its set-up."""
    fod, mask, grid = read_fod(field["fod_file"], "tournier07", field["mask_file"])
    sample_file, sample, _ = sample_of(source_file, size)
    folder = Path(tempfile.mkdtemp(dir=run.scratch))
    tracking = TrackingField(grid.unmask(fod, mask), mask, grid, None, RECIPE)
    *options, _, _ = MrtrixTracker(tracking, read_volume(sample_file), folder).options
    (folder := folder / "runs").mkdir()

    def seeding(count: int) -> float:
        seeds = ["-seed_random_per_voxel", "../seeds.nii", str(count), "-select", "0"]
        command = ["tckgen", "../fod.nii", f"{count}.tck", *options, *seeds]
        return timed(lambda: mrtrix.run(command, folder, run.threads))[0]

    return (seeding(SETTINGS.per_voxel + 1) - seeding(1)) / sample.sum()


def agreement(files: list[str], sample: np.ndarray) -> tuple[float, float]:
    """Return the share of voxels with the same strongest target, and the correlation of shares."""
    counts = [read_masked_series(Path(path), sample) for path in files]
    reached = counts[0].any(axis=1) & counts[1].any(axis=1)
    first, second = (c[reached] / c[reached].sum(axis=1, keepdims=True) for c in counts)
    same = np.count_nonzero(first.argmax(axis=1) == second.argmax(axis=1)) / len(reached)
    return same, np.corrcoef(first.ravel(), second.ravel())[0, 1]


if __name__ == "__main__":
    parser = parse(__doc__)
    parser.add_argument("--sample", type=int, default=10**6, help="voxels for the traditional run")
    parser.add_argument("--peer-sample", type=int, default=150, help="voxels that tckgen seeds")
    args = parser.parse_args()
    output = derivative(args, "fodf-graph")
    field = {
        "fod_file": output("model-csd_param-wm_dwimap.nii.gz"),
        "mask_file": output("desc-brain_mask.nii.gz"),
    }
    atlas, rows = atlas_inputs(args, field["mask_file"]), []
    with tempfile.TemporaryDirectory() as scratch:
        run = Bench(scratch, args.threads)
        targets = run(TargetRegions, **atlas, groups=SETTINGS.groups)[1].labels_file
        seeds = run(SourceRegions, **atlas, resolution="atlas")[1].labels_file
        tracking, tracks = run(Tractography, **field, seed_file=seeds, per_voxel=0)
        for resolution in RESOLUTIONS:
            source = run(SourceRegions, **atlas, resolution=resolution)[1].labels_file
            regions = {"source_file": source, "targets_file": targets}
            counting, new = run(
                PassthroughCounts, **regions, tractogram_file=tracks.tractogram_file
            )
            sample_file, sample, voxels = sample_of(source, args.sample)
            slow_tracking, slow = run(
                Tractography, **field, seed_file=sample_file, per_voxel=SETTINGS.per_voxel
            )
            seeded = {"tractogram_file": slow.tractogram_file, "seeds_file": slow.seeds_file}
            slow_counting, old = run(PassthroughCounts, **regions, **seeded)
            fast = tracking + counting
            whole = (slow_tracking + slow_counting) * voxels / sample.sum()
            theirs = voxels * tckgen_seconds(run, field, source, args.peer_sample)
            same, correlation = agreement([new.count_file, old.count_file], sample)
            times = f"{whole:.0f}", f"{fast:.0f}", f"{whole / fast:.1f}"
            gain = f"{theirs:.0f}", f"{theirs / fast:.0f}"
            alike = f"{same:.0%}", f"{correlation:.2f}"
            rows.append((resolution, f"{voxels:,}", *times, *gain, *alike))
    traditional = "traditional s" + f", scaled from {args.sample} voxels" * (args.sample < voxels)
    header = ["mm", "voxels", traditional, "pass-through s", "ratio"]
    peer = f"tckgen s, scaled from {args.peer_sample} voxels"
    print_table([*header, peer, "ratio", "same target", "r of shares"], rows)
