"""Interfaces that make region matrices from the ends of streamlines."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from nipype_conn.api.streamlines import (
    ASSIGNMENT_SETTINGS,
    MATRIX_SETTINGS,
    Assigned,
    RegionEnds,
    Weights,
    joined_nodes,
)
from nipype_conn.core.errors import InputError, muted
from nipype_conn.core.records import Facts
from nipype_conn.interfaces.anatomy.base import AtlasStep
from nipype_conn.interfaces.base import StepInputSpec, input_file, with_settings
from nipype_conn.interfaces.methods.means import MeansInputSpec, MeansOutputSpec, MeansStep
from nipype_conn.interfaces.tracking.weights import VisitsInputSpec, VisitsStep
from nipype_conn.io.archives import reading_archive
from nipype_conn.io.weights import write_assignments
from nipype_conn.methods.streamlines.record import (
    PRUNED_CONNECTOME,
    SCALED_SUMS,
    STREAMLINE_CONNECTOME,
    SUMS,
)
from nipype_conn.methods.streamlines.settings import StreamlinesSettings
from nipype_conn.tracking.index import DIGESTED_STREAMLINES, StreamlineIndex, digest_of
from nipype_conn.tracking.recipe import Recipe


@with_settings(StreamlinesSettings, *ASSIGNMENT_SETTINGS, "atlas_grid")
class EndsInputSpec(StepInputSpec):
    """Streamlines, and the regions that their ends belong to."""

    tractogram_file = input_file("whole-brain streamlines: .tck, .trk or .trx", mandatory=False)
    ends_file = input_file("from Tractography, in place of those", mandatory=False)
    labels_file = input_file("regions")
    table_file = input_file("their label table; without one, ids become names", mandatory=False)
    others_file = input_file("from OtherGreyMatter: ends there have no region", mandatory=False)
    reference_file = input_file("any image on the scan's grid, for atlas_grid", mandatory=False)


class EndsStep(AtlasStep):
    """A step that makes region matrices from the ends of streamlines."""

    def _ends(self) -> RegionEnds:
        settings = self._settings(StreamlinesSettings)
        atlas = self._regions()
        reference = self._optional_path("reference_file")
        if settings.atlas_grid == "scan" and reference:
            # AtlasToGrid has warned of the regions that this loses.
            with muted():
                atlas = atlas.resampled(reference)
        others = self._optional_path("others_file")
        return RegionEnds(atlas, others, settings, self.inputs.num_threads)

    def _assigned(self, ends: RegionEnds, maps: Mapping[str, Path]) -> Iterator[Assigned]:
        from nipype_conn.tracking.summaries import read_summaries

        if ends_file := self._optional_path("ends_file"):
            if maps.keys() - {"fa"} or self._settings(StreamlinesSettings).needs_points:
                raise InputError(
                    "map_files and these settings need tractogram_file; ends_file has no points"
                )
            return ends.of_summaries(read_summaries(ends_file))
        if (path := self._optional_path("tractogram_file")) is None:
            raise InputError("there are no streamlines to count; give tractogram_file")
        return ends.of_streamlines(path, maps)


@with_settings(StreamlinesSettings, *MATRIX_SETTINGS, "save_assignments")
class _StreamlineConnectomeInputSpec(EndsInputSpec, MeansInputSpec):
    fa_file = input_file("FA, on any grid", mandatory=False)
    weights_file = input_file("from Sift2", mandatory=False)
    given_weights_file = input_file("any other weights, as text", mandatory=False)
    index = traits.Bool(desc="write index_file")
    recipe_file = input_file("from Tractography, for the index", mandatory=False)


class _StreamlineConnectomeOutputSpec(MeansOutputSpec):
    count_file = File(exists=True, desc="streamlines between two regions")
    length_file = File(exists=True, desc="their mean length in mm")
    sift2_file = File(desc="with weights_file: their summed weights")
    weighted_file = File(desc="with given_weights_file: likewise")
    fa_file = File(desc="with fa_file: their mean FA")
    assignments_file = File(desc="with save_assignments: each streamline's regions, as text")
    index_file = File(desc="with index: what nipype-conn-tract reads")


for _measure in SCALED_SUMS:
    _StreamlineConnectomeOutputSpec.add_class_trait(
        f"{_measure.name}_file", File(desc=f"with that scale: {_measure.description}")
    )


class StreamlineConnectome(EndsStep, MeansStep):
    """Make region matrices from the ends of streamlines, in one pass over the tractogram.

    Parameters
    ----------
    tractogram_file
        Streamlines in the scan's world space, in mm: .tck, .trk or .trx.
    ends_file
        Or else that output of `Tractography`, which has its own FA or none.
    labels_file, table_file
        (x, y, z) regions, and optionally their label table.
    fa_file, others_file, weights_file
        Optionally, FA and `OtherGreyMatter`'s mask on any grids, and `Sift2`'s weights.
    given_weights_file
        Optionally, any other weights.
    map_files
        Any number of further maps to average, as from `ScalarMap`.
    end_distance, assignment, scale, along, across, save_assignments
        As in `StreamlinesSettings`.
    atlas_grid, reference_file
        With ``scan``, the regions are first brought to that image's grid.
    index, recipe_file
        Whether to write the index, and that output of `Tractography`.

    Outputs
    -------
    count_file, sift2_file, length_file, fa_file
        Symmetric (regions, regions) matrices: streamlines, their summed weights, mean length in mm,
        and mean FA.
    weighted_file, countinvnodevol_file, sift2invnodevol_file, ...
        The sum of the given weights, and each sum under each scale.
    assignments_file, index_file
        Each streamline's regions as ``tck2connectome`` writes them; and for `load_tracts`.
    mean_files
        For each of ``map_files``, the (regions, regions) matrix of its means.
    """

    record = STREAMLINE_CONNECTOME
    input_spec = _StreamlineConnectomeInputSpec
    output_spec = _StreamlineConnectomeOutputSpec

    def _compute(self) -> Facts:
        maps = self._maps()
        files = {"sift2": "weights_file", "weighted": "given_weights_file"}
        given = {measure: self._optional_path(name) for measure, name in files.items()}
        weights = {measure: Weights.of(path) for measure, path in given.items() if path}
        ends = self._ends()
        nodes: list[np.ndarray] = []
        first_ends = np.empty((0, 6), np.float32)

        def noted(chunk: Assigned) -> Assigned:
            nonlocal first_ends
            if self.inputs.index or self.inputs.save_assignments:
                nodes.append(chunk[1])
            if len(first_ends) < DIGESTED_STREAMLINES:
                first_ends = np.vstack([first_ends, chunk[0][:DIGESTED_STREAMLINES, :6]])
            return chunk

        found = ends.count(map(noted, self._assigned(ends, maps)), weights, list(maps))
        self._save_matrices(found, [*SUMS, "length", "fa"])
        self._save_means(found)
        passed = self.inputs.assignment == "all-voxels"
        if self.inputs.save_assignments:
            path = self._output("assignments_file", "assignments.txt")
            write_assignments(path, joined_nodes(nodes), passed=passed)
        if self.inputs.index:
            last = [each.values for each in weights.values()][-1] if weights else None
            digest = digest_of(first_ends)
            index = StreamlineIndex(
                joined_nodes(nodes), passed, last, ends.rows, ends.table, digest, self._recipe()
            )
            index.save(self._output("index_file", "index.npz"))
        return found.findings

    def _recipe(self) -> Recipe | None:
        if (path := self._optional_path("recipe_file")) is None:
            return None
        with reading_archive(path) as arrays:
            return Recipe.from_arrays(arrays)


@with_settings(StreamlinesSettings, "prune")
class _PrunedConnectomeInputSpec(VisitsInputSpec, EndsInputSpec):
    pass


class _PrunedConnectomeOutputSpec(TraitedSpec):
    pruned_file = File(exists=True, desc="the summed weights between two regions")


class PrunedConnectome(VisitsStep, EndsStep):
    """Refit the streamlines' weights so that few pairs of regions keep any, and sum them.

    Parameters
    ----------
    tractogram_file, visits_file, fod_file, sh_basis, mask_file, tissues_file
        As for `Sift2`.
    ends_file, labels_file, table_file, others_file, end_distance, assignment, atlas_grid
        As for `StreamlineConnectome`.
    prune
        The strength, from 0 to 1: see `StreamlinesSettings`.

    Outputs
    -------
    pruned_file
        A symmetric (regions, regions) matrix, on the scale of SIFT2's weights.

    References
    ----------
    Schiavi S, Ocampo-Pineda M, Barakovic M, et al. Science Advances 6 (2020) eaba8245.
    doi:10.1126/sciadv.aba8245
    """

    record = PRUNED_CONNECTOME
    input_spec = _PrunedConnectomeInputSpec
    output_spec = _PrunedConnectomeOutputSpec

    def _compute(self) -> Facts:
        ends = self._ends()
        assigned = self._assigned(ends, {})
        with self._visits() as visits:
            found = ends.prune(assigned, visits)
        self._save_matrices(found, ["pruned"])
        return found.findings
