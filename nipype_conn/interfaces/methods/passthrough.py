"""Pass-through counting's interfaces: the counts with their parcellation, and the figure."""

from nipype.interfaces.base import File, TraitedSpec

from nipype_conn.api.atlases import Atlas
from nipype_conn.api.door import Result
from nipype_conn.api.passthrough import COUNTING_SETTINGS, PassthroughCounter
from nipype_conn.core.grid import Image
from nipype_conn.core.records import Facts
from nipype_conn.engines.records import TRACTOGRAPHY
from nipype_conn.interfaces.anatomy.base import AtlasStep
from nipype_conn.interfaces.base import Step, StepInputSpec, input_file, with_settings
from nipype_conn.interfaces.tracking.tractography import TrackingInputSpec, TrackingStep
from nipype_conn.io.images import (
    read_header,
    read_masked_series,
    read_volume,
    require_grid,
)
from nipype_conn.io.label_images import read_labels
from nipype_conn.io.label_tables import read_label_table
from nipype_conn.io.tsv import write_spreadsheet
from nipype_conn.methods.passthrough.record import PASSTHROUGH_COUNTS, PIE_FIGURE, TRACKED_COUNTS
from nipype_conn.methods.passthrough.settings import PassthroughSettings


@with_settings(PassthroughSettings, *COUNTING_SETTINGS)
class CountingInputSpec(StepInputSpec):
    """The source and the targets."""

    source_file = input_file("labels of the regions to parcellate; results are on its grid")
    source_table_file = input_file("their label table", mandatory=False)
    targets_file = input_file("labels of the targets, on any grid")
    targets_table_file = input_file("their label table", mandatory=False)
    others_file = input_file("on their grid: where an end reaches no target", mandatory=False)


class _PassthroughCountsInputSpec(CountingInputSpec):
    tractogram_file = input_file("streamlines: .tck, .trk or .trx")
    seeds_file = input_file("from Tractography: count at the seeds only", mandatory=False)


class _PassthroughCountsOutputSpec(TraitedSpec):
    count_file = File(exists=True, desc="streamlines by source voxel; a volume for each target")
    density_file = File(desc="with normalize: those counts per mm³ of target")
    strength_file = File(exists=True, desc="whichever of the two the parcellation went by")
    dseg_file = File(exists=True, desc="each source voxel's strongest target, numbered from 1")
    table_file = File(exists=True, desc="the targets' numbers, names, colours and volumes")
    volumes_file = File(exists=True, desc="the volume of each parcel in each source region")


class PassthroughCounts(AtlasStep):
    """Count streamlines from each source voxel to each target, and parcellate by the strongest.

    Parameters
    ----------
    tractogram_file
        Streamlines in the scan's world space, in mm: .tck, .trk or .trx.
    source_file, source_table_file
        From `SourceRegions`; results are on its grid.
    targets_file, targets_table_file, others_file
        From `TargetRegions`.
    assignment, end_distance, normalize
        As in `PassthroughSettings`.

    Outputs
    -------
    count_file, density_file, strength_file
        (x, y, z, targets) streamlines; those per mm³ of target; and whichever decided.
    dseg_file, table_file, volumes_file
        The (x, y, z) parcels, their table, and their volumes in mm³.

    References
    ----------
    Bian Z, Shao M, Zhuo J, et al. FastCod: fast brain connectivity in diffusion imaging.
    doi:10.48550/arXiv.2302.09247
    """

    record = PASSTHROUGH_COUNTS
    input_spec = _PassthroughCountsInputSpec
    output_spec = _PassthroughCountsOutputSpec

    def _compute(self) -> Facts:
        counter = PassthroughCounter(
            Atlas(self._path("source_file"), self._optional_path("source_table_file")),
            Atlas(self._path("targets_file"), self._optional_path("targets_table_file")),
            self._optional_path("others_file"),
            self._settings(PassthroughSettings),
            self.inputs.num_threads,
        )
        found = self._count(counter)
        for measure in ("count", "density"):
            if measure in found:
                self._save_image(f"{measure}_file", f"{measure}.nii.gz", found[measure])
                self._results["strength_file"] = self._results[f"{measure}_file"]
        self._save_atlas(found["parcels"], "parcels", "dseg_file")
        volumes = found["volumes"]
        rows = ([*row[:-1], f"{row.mm3:.1f}"] for row in volumes.itertuples(index=False))
        write_spreadsheet(self._output("volumes_file", "volumes.tsv"), list(volumes.columns), rows)
        return found.findings

    def _count(self, counter: PassthroughCounter) -> Result:
        seeds_file = self._optional_path("seeds_file")
        return counter.of_streamlines(self._path("tractogram_file"), seeds_file)


class _PieFigureInputSpec(StepInputSpec):
    strength_file = input_file("from PassthroughCounts")
    table_file = input_file("from PassthroughCounts")
    source_file = input_file("the source regions, on the same grid")
    background_file = input_file("anatomy to draw on, on any grid", mandatory=False)


class _PieFigureOutputSpec(TraitedSpec):
    figure_file = File(exists=True, desc="PNG image")


class PieFigure(Step):
    """Draw each voxel's targets as a pie, in the axial slice with the most source voxels.

    Parameters
    ----------
    strength_file, table_file
        From `PassthroughCounts`.
    source_file
        From `SourceRegions`.
    background_file
        Optionally, (x, y, z) anatomy on any grid.

    Outputs
    -------
    figure_file
        A PNG image.
    """

    record = PIE_FIGURE
    input_spec = _PieFigureInputSpec
    output_spec = _PieFigureOutputSpec

    def _compute(self) -> None:
        from nipype_conn.reports.pies import draw_pies

        labels, grid = read_labels(self._path("source_file"))
        require_grid(
            self._path("strength_file"), read_header(self._path("strength_file")).grid, grid
        )
        background = self._optional_path("background_file")
        draw_pies(
            self._output("figure_file", "pies.png"),
            Image(labels > 0, grid),
            read_masked_series(self._path("strength_file"), labels > 0),
            read_label_table(self._path("table_file")),
            read_volume(background) if background else None,
        )


class _TrackedCountsInputSpec(TrackingInputSpec, CountingInputSpec):
    pass


class TrackedCounts(TrackingStep, PassthroughCounts):
    """`Tractography` and `PassthroughCounts` in one; sidecars list it as those two."""

    record = TRACKED_COUNTS
    input_spec = _TrackedCountsInputSpec

    def _count(self, counter: PassthroughCounter) -> Result:
        tracking = self._tracking()
        self._tracked = tracking.findings
        return counter.of_tracking(tracking, at_seeds=self.inputs.per_voxel > 0)

    def _as_steps(self, parameters: Facts, findings: Facts) -> list[tuple[str, Facts, Facts]]:
        own = CountingInputSpec.class_trait_names()
        counting = {name: value for name, value in parameters.items() if name in own}
        tracking = {name: value for name, value in parameters.items() if name not in own}
        return [
            (TRACTOGRAPHY.name, tracking, self._tracked),
            (PASSTHROUGH_COUNTS.name, counting, findings),
        ]
