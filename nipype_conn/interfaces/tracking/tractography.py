"""Interfaces that make streamlines."""

import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from nipype_conn.anatomy.five_tissues import read_any_classes
from nipype_conn.api.regions import read_regions
from nipype_conn.api.tracking import (
    RECIPE_SETTINGS,
    TRACKING_SETTINGS,
    Tracked,
    Tracking,
    whole_brain,
)
from nipype_conn.core.atomic import writing
from nipype_conn.core.errors import InputError
from nipype_conn.core.grid import Image
from nipype_conn.core.records import Facts
from nipype_conn.core.regions import Rois
from nipype_conn.core.streamlines import Streamlines
from nipype_conn.core.threads import stream_threads
from nipype_conn.engines.records import TRACTOGRAPHY, WHOLE_BRAIN_SEEDS
from nipype_conn.interfaces.base import Step, StepInputSpec, input_file, with_settings
from nipype_conn.interfaces.engine_inputs import EngineInputSpec
from nipype_conn.interfaces.specs import FodInputSpec
from nipype_conn.io.archives import write_archive
from nipype_conn.io.image_writers import write_image
from nipype_conn.io.images import read_header, read_own_mask, read_volume
from nipype_conn.io.tck import tck_rows, writing_tck
from nipype_conn.io.tractograms import SAMPLE_STREAMLINES, write_sample
from nipype_conn.models.tissue_classes import WHITE
from nipype_conn.tracking.attempts import Numbers
from nipype_conn.tracking.batches import TrackingField
from nipype_conn.tracking.settings import RecipeSettings, TrackingSettings


@with_settings(TrackingSettings, *TRACKING_SETTINGS)
class TrackingInputSpec(FodInputSpec, EngineInputSpec):
    """What streamlines follow, and where they start."""

    seed_file = input_file("seeds go where this is not 0; any grid", mandatory=False)
    tissues_file = input_file(
        "a 5TT image, or 1 CSF, 2 grey, 3 white on the fODF's grid: constrain by anatomy and, "
        "without seed_file, seed where grey meets white",
        mandatory=False,
    )
    per_voxel = traits.Range(
        low=0, value=0, usedefault=True, desc="if above 0, so many from each seed voxel, not count"
    )
    random_seed = traits.Range(
        low=0, value=0, usedefault=True, desc="equal seeds, equal streamlines"
    )


class TrackingStep(Step):
    """A step that tracks."""

    def _tracking(self, **further: Any) -> Tracking:
        return Tracking(
            self._path("fod_file"),
            mask=self._path("mask_file"),
            seeds=self._optional_path("seed_file"),
            tissues=self._optional_path("tissues_file"),
            settings=self._settings(RecipeSettings),
            per_voxel=self.inputs.per_voxel,
            sh_basis=self.inputs.sh_basis,
            engine=self.inputs.engine,
            random_seed=self.inputs.random_seed,
            threads=self.inputs.num_threads,
            **further,
        )


# What to make of each chunk of streamlines, on any thread; and what writes that, in order.
_Sink = tuple[Callable[[Streamlines], np.ndarray], Callable[[np.ndarray], object]]


class WholeBrainSeedsInputSpec(StepInputSpec):
    """The scan's tissues."""

    mask_file = input_file("white matter")
    dseg_file = input_file("1 CSF, 2 grey, 3 white, on the same grid; or 5TT", mandatory=False)
    anatomical = traits.Bool(False, usedefault=True, desc="whether dseg_file comes from anatomy")
    five_tissue_file = input_file("from FiveTissueImage, to use as the tissues", mandatory=False)


class _WholeBrainSeedsOutputSpec(TraitedSpec):
    mask_file = File(exists=True, desc="where streamlines may go")
    seed_file = File(desc="white matter's boundary voxels, unless anatomical")
    tissues_file = File(desc="the tissues, if anatomical")


class WholeBrainSeeds(Step):
    """Prepare `Tractography`'s inputs for the whole brain, with or without anatomy.

    Parameters
    ----------
    mask_file
        (x, y, z) white matter.
    dseg_file, anatomical
        Optionally, these outputs of `SegmentTissues`; or as the first, a 5TT image on any grid.
    five_tissue_file
        Optionally, a 5TT image on any grid, which then constrains tracking in place of those.

    Outputs
    -------
    mask_file, seed_file, tissues_file
        For `Tractography`: with anatomy the tissues, and without it the seeds.
    """

    record = WHOLE_BRAIN_SEEDS
    input_spec = WholeBrainSeedsInputSpec
    output_spec = _WholeBrainSeedsOutputSpec

    def _compute(self) -> None:
        white, grid = read_own_mask(self._path("mask_file"))
        dseg = self._optional_path("dseg_file")
        five_tissues = self._optional("five_tissue_file")
        if dseg and read_header(dseg).volumes > 1:
            five_tissues = five_tissues or str(dseg)
        classes = read_any_classes(dseg, grid) if dseg else np.where(white, WHITE, 0)
        anatomical = bool(dseg and (five_tissues or self.inputs.anatomical))
        allowed, seeds = whole_brain(classes, anatomical=anatomical)
        if seeds is not None:
            write_image(self._output("seed_file", "boundary.nii.gz"), seeds, grid)
        elif five_tissues:
            self._results["tissues_file"] = five_tissues
        else:
            write_image(self._output("tissues_file", "act.nii.gz"), classes, grid)
        write_image(self._output("mask_file", "allowed.nii.gz"), allowed, grid)


@with_settings(RecipeSettings, *RECIPE_SETTINGS)
class _TractographyInputSpec(TrackingInputSpec):
    dynamic = traits.Bool(False, usedefault=True, desc="seed dynamically, in place of seed_file")
    include_files = traits.List(File(exists=True), desc="masks: a streamline must meet each")
    exclude_files = traits.List(File(exists=True), desc="masks: it must meet none")
    within_files = traits.List(File(exists=True), desc="masks: it ends where it leaves them all")
    store = traits.Bool(True, usedefault=True, desc="write the streamlines")
    summarize = traits.Bool(False, usedefault=True, desc="write ends_file and visits_file")
    fa_file = input_file("with summarize: FA, to average along streamlines", mandatory=False)


class _TractographyOutputSpec(TraitedSpec):
    tractogram_file = File(desc="with store: the streamlines, as .tck")
    ends_file = File(desc="with summarize: for StreamlineConnectome")
    visits_file = File(desc="with summarize: for Sift2 and PrunedConnectome")
    recipe_file = File(desc="if each can be tracked again by itself: for StreamlineConnectome")
    sample_file = File(exists=True, desc="the first few, thinned, for pictures: as .npy")
    seeds_file = File(desc="with per_voxel: each streamline's seed in world mm, as .npy")


class Tractography(TrackingStep):
    """Track by iFOD2, SD_STREAM or DIPY. Threads do not change the result.

    Parameters
    ----------
    fod_file, sh_basis
        (x, y, z, coefficients) spherical harmonics in world space, and their basis.
    mask_file
        (x, y, z) on that grid: where streamlines may go.
    seed_file, tissues_file
        A seed image on any grid, tissues for anatomical constraints (ACT), or both. Tissues are
        an (x, y, z, 5) 5TT image on any grid, or classes from `SegmentTissues`.
    count, max_angle, step, min_length, max_length, cutoff
        As in `StreamlinesSettings`.
    act_cutoff, power, deterministic, no_backtrack, no_crop
        Likewise.
    dynamic
        Seed where the streamlines so far fill the fODFs least, in place of ``seed_file``.
    include_files, exclude_files, within_files
        Masks on any grids, as from `RegionMasks`: ``tckgen``'s -include, -exclude and -mask.
    engine
        ``native``, which ``auto`` also is; ``mrtrix``; or ``dipy``.
    store, summarize, fa_file
        What is kept of each streamline as it finishes: its points; and what a connectome and its
        weights need, which takes a quarter of the room. FA may be on any grid.

    Outputs
    -------
    tractogram_file
        Streamlines in world mm, as .tck.
    ends_file, visits_file, recipe_file
        The summary, to give to the next interfaces in place of a tractogram. Its format may change.
    sample_file
        (streamlines, points, 3) world mm of up to 2,000 thinned streamlines, as .npy.
    seeds_file
        With ``per_voxel``, their (streamlines, 3) seeds in world mm, as .npy.

    References
    ----------
    Tournier J-D, Calamante F, Connelly A. Proc ISMRM (2010) 1670.
    Smith RE, Tournier J-D, Calamante F, Connelly A. NeuroImage 62 (2012) 1924-1938.
    doi:10.1016/j.neuroimage.2012.06.005
    """

    record = TRACTOGRAPHY
    input_spec = _TractographyInputSpec
    output_spec = _TractographyOutputSpec

    def _compute(self) -> Facts:
        masks = (read_regions(self._optional(f"{part}_files") or ()) for part in Rois._fields)
        tracking = self._tracking(rois=Rois(*masks), dynamic=self.inputs.dynamic)
        origins = []
        numbers = []
        sample: list[Streamlines] = []
        with ExitStack() as stack:
            sinks = list(self._sinks(tracking.field, stack))

            def digest(tracked: Tracked) -> tuple[Tracked, list[np.ndarray]]:
                return tracked, [make(tracked.lines) for make, _ in sinks]

            batches = stream_threads(digest, iter(tracking), self.inputs.num_threads)
            for batch, ((chunk, points, own_numbers), made) in enumerate(batches):
                if batch == 0:
                    self._require_room(made, chunk.size, tracking.wanted)
                for (_, write), values in zip(sinks, made, strict=True):
                    write(values)
                if sum(part.size for part in sample) < SAMPLE_STREAMLINES:
                    sample.append(chunk.select(slice(SAMPLE_STREAMLINES)).packed())
                if points is not None:
                    origins.append(points)
                if own_numbers is not None:
                    numbers.append(own_numbers)
        write_sample(self._output("sample_file", "sample.npy"), Streamlines.joined(sample))
        if origins:
            np.save(self._output("seeds_file", "seeds.npy"), np.concatenate(origins))
        if numbers and self.inputs.summarize:
            recipe = tracking.recipe(Numbers.joined(numbers))
            write_archive(self._output("recipe_file", "recipe.npz"), recipe.as_arrays())
        return tracking.findings

    def _sinks(self, field: TrackingField, stack: ExitStack) -> Iterator[_Sink]:
        if self.inputs.store:
            path = self._output("tractogram_file", "tracks.tck")
            yield tck_rows, stack.enter_context(writing_tck(path))
        if self.inputs.summarize:
            from nipype_conn.tracking.summaries import Summarizer
            from nipype_conn.tracking.weights.mapping import mapping_to

            fa_file = self._optional_path("fa_file")
            stream = stack.enter_context(writing(self._output("ends_file", "tracks.ends")))
            yield (
                Summarizer(read_volume(fa_file) if fa_file else None),
                lambda rows: stream.write(rows.data),
            )
            path = self._output("visits_file", "tracks.visits")
            fod = Image(field.fod, field.grid)
            yield stack.enter_context(mapping_to(path, fod, field.tissues, self.inputs.num_threads))

    def _require_room(self, made: Iterable[np.ndarray], streamlines: int, wanted: int) -> None:
        needed = sum(values.nbytes for values in made) / max(streamlines, 1) * wanted
        if needed > (free := shutil.disk_usage(self._folder).free):
            raise InputError(
                f"{wanted:,} streamlines need about {needed / 1e9:,.1f} GB, and the work "
                f"folder's disk has {free / 1e9:,.1f} GB free; ask for fewer, or use another disk"
            )
