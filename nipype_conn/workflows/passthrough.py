"""Pass-through counting's builder, and its place in a scan's workflow."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype import Node, Workflow

from nipype_conn import interfaces
from nipype_conn.anatomy.region_groups import find_groups
from nipype_conn.anatomy.region_names import known_cortex, subcortex
from nipype_conn.api.passthrough import grouping_of
from nipype_conn.bids import names
from nipype_conn.bids.atlases import FoundAtlas
from nipype_conn.bids.derivative import Output
from nipype_conn.core.conventions import ShBasis
from nipype_conn.core.errors import InputError, log, muted
from nipype_conn.core.grid import Grid, Image
from nipype_conn.core.labels import LabelTable, ids_in
from nipype_conn.engines.engine import EngineName, choose_engine
from nipype_conn.interfaces.methods.passthrough import TrackedCounts
from nipype_conn.io.files import require_file
from nipype_conn.methods.passthrough.record import PASSTHROUGH
from nipype_conn.methods.passthrough.settings import PassthroughSettings
from nipype_conn.methods.passthrough.source_targets import (
    BOX_MARGIN_MM,
    choose_source,
    choose_targets,
)
from nipype_conn.tracking.settings import RecipeSettings
from nipype_conn.workflows.nodes import add_publisher, configured, io_nodes, same
from nipype_conn.workflows.saved_tractograms import was_tracked_alike
from nipype_conn.workflows.scan_inputs import Needs, Plan, ScanInputs, where_applicable
from nipype_conn.workflows.shared_steps import SharedSteps

_ATLAS = ["labels_file", "table_file", "original_file", "reference_file"]
_RESULTS = ["count_file", "density_file", "dseg_file", "table_file", "volumes_file"]


def init_passthrough_wf(
    *,
    settings: PassthroughSettings | None = None,
    track: bool = True,
    keep_tractogram: bool = True,
    engine: EngineName = "auto",
    random_seed: int = 0,
    sh_basis: ShBasis = "tournier07",
    draw: bool = True,
    output_prefix: Path | str | None = None,
    omp_nthreads: int = 1,
    mem_gb: float = 1.0,
    name: str = "passthrough",
) -> Workflow:
    """Parcellate a region by the targets of the streamlines that pass through each voxel.

    Parameters
    ----------
    settings
        By default the publication's.
    track
        False takes the input ``tractogram_file`` in place of tracking.
    keep_tractogram
        False lets the native engine count streamlines as they finish, and store none, unless the
        settings save them. The output ``tractogram_file`` is then undefined.
    engine, random_seed, sh_basis
        As for `Tractography`.
    draw
        False leaves the figure out.
    output_prefix
        If given, results are saved as ``<prefix>_..._desc-passthrough_...``.
    omp_nthreads, mem_gb
        What tracking and counting ask of the scheduler.

    Inputs
    ------
    labels_file, table_file
        The atlas on any grid, and optionally its label table.
    original_file, others_file
        Optionally, the file that messages name for the atlas, and `OtherGreyMatter`'s result.
    reference_file
        Any image on the scan's grid.
    fod_file, mask_file
        For tracking: fODFs, and the brain mask on their grid.
    tractogram_file
        Otherwise: streamlines.
    background_file
        Optionally, anatomy for the figure.

    Outputs
    -------
    count_file, density_file, dseg_file, table_file, volumes_file
        As from `PassthroughCounts`.
    figure_file, tractogram_file
        The pie glyphs, and the streamlines.

    References
    ----------
    Bian Z, Shao M, Zhuo J, et al. FastCod: fast brain connectivity in diffusion imaging.
    doi:10.48550/arXiv.2302.09247
    """
    settings = settings or PassthroughSettings()
    inputs = [*_ATLAS, "fod_file", "mask_file", "tractogram_file", "background_file", "others_file"]
    inputnode, outputnode = io_nodes(inputs, [*_RESULTS, "figure_file", "tractogram_file"])
    resources = {"n_procs": omp_nthreads, "mem_gb": mem_gb}
    source = Node(configured(interfaces.SourceRegions, settings), name="source", mem_gb=0.6)
    targets = Node(_target_regions(settings), name="targets", mem_gb=0.6)
    counts = Node(configured(interfaces.PassthroughCounts, settings), name="counts", **resources)
    figure = Node(interfaces.PieFigure(), name="figure", mem_gb=0.6)

    workflow = Workflow(name=name)
    streamlines = inputnode
    traditional = settings.algorithm == "traditional"
    if track:
        chosen = choose_engine(engine)
        how = {"engine": chosen.name, "random_seed": random_seed, "sh_basis": sh_basis}
        per_voxel = settings.per_voxel if traditional else 0
        stored = keep_tractogram or settings.save_tractogram or not chosen.tracks_quickly
        kind = interfaces.Tractography if stored else TrackedCounts
        declared = RecipeSettings.of(settings) if stored else settings
        tracker = configured(kind, declared, per_voxel=per_voxel, **how)
        streamlines = Node(tracker, name="tracking", **resources)
        seeds = source
        if not stored:
            counts = streamlines
        elif traditional:
            workflow.connect(streamlines, "seeds_file", counts, "seeds_file")
        if not traditional:
            # On the atlas's own grid, so that one tractogram serves every resolution.
            regions = configured(interfaces.SourceRegions, settings, resolution="atlas")
            seeds = Node(regions, name="seeds", mem_gb=0.6)
            workflow.connect([(inputnode, seeds, same(*_ATLAS))])
        workflow.connect([
            (inputnode, streamlines, same("fod_file", "mask_file")),
            (seeds, streamlines, [("labels_file", "seed_file")]),
        ])  # fmt: skip
    elif traditional:
        raise InputError("the traditional algorithm must place its own seeds; drop --tractogram")
    workflow.connect([
        (inputnode, source, same(*_ATLAS)),
        (inputnode, targets, same(*_ATLAS, "others_file")),
        (targets, counts, same("others_file")),
        (source, counts, [("labels_file", "source_file"), ("table_file", "source_table_file")]),
        (targets, counts, [("labels_file", "targets_file"), ("table_file", "targets_table_file")]),
        (counts, outputnode, same(*_RESULTS)),
    ])  # fmt: skip
    if draw:
        workflow.connect([
            (inputnode, figure, same("background_file")),
            (source, figure, [("labels_file", "source_file")]),
            (counts, figure, same("strength_file", "table_file")),
            (figure, outputnode, same("figure_file")),
        ])  # fmt: skip
    if counts is not streamlines:
        for taker in (counts, outputnode):
            workflow.connect([(streamlines, taker, same("tractogram_file"))])
    if output_prefix is not None:
        outputs = _outputs(Path(output_prefix), settings, track, draw)
        add_publisher(workflow, outputnode, outputs)
    return workflow


def _target_regions(settings: PassthroughSettings) -> interfaces.TargetRegions:
    groups = grouping_of(settings)
    if isinstance(groups, str):
        return configured(interfaces.TargetRegions, settings, groups=groups)
    require_file(groups)
    return configured(interfaces.TargetRegions, settings, groups="none", groups_file=groups)


def _outputs(
    prefix: Path, settings: PassthroughSettings, tracked: bool, draw: bool
) -> dict[str, Output]:
    prefix = names.with_resolution(prefix, settings.resolution)
    desc = settings.algorithm
    outputs = {
        "dseg_file": Output(
            names.segmentation(prefix, desc),
            {"Description": "Each source voxel's strongest target"},
        ),
        "table_file": Output(names.segmentation(prefix, desc, ".tsv")),
        "volumes_file": Output(names.parcel_volumes(prefix, desc)),
        "figure_file": Output(names.pie_figure(prefix, desc), wanted=draw),
    }
    for measure, units in (("count", "streamlines"), ("density", "streamlines/mm^3")):
        fields = {"Description": "A volume for each target, in the table's order", "Units": units}
        wanted = measure == "count" or settings.normalize
        outputs[f"{measure}_file"] = Output(
            names.measure_map(prefix, measure, desc), fields, wanted
        )
        table = names.measure_map(prefix, measure, desc, ".tsv")
        outputs[f"{measure}_table"] = Output(table, wanted=wanted, source="table_file")
    if tracked:
        fields = {"Description": "Streamlines seeded in the source"}
        path = names.tractogram(prefix, desc)
        outputs["tractogram_file"] = Output(path, fields, settings.save_tractogram)
    return outputs


def plan(inputs: ScanInputs, settings: PassthroughSettings) -> Plan:
    """Choose the atlases that have the source and the targets."""
    atlases = []
    for atlas in inputs.atlases:
        with where_applicable(PASSTHROUGH, inputs.options):
            _check_regions(atlas, settings)
            atlases.append(atlas)
    needs = Needs.TRACTOGRAM if inputs.tractogram else Needs.FOD
    if inputs.options.draw:
        needs |= Needs.BACKGROUND
    if settings.assignment == "ends":
        needs |= Needs.OTHER_GREY
    return Plan(needs, tuple(atlases))


def add_to_scan(steps: SharedSteps, settings: PassthroughSettings) -> None:
    """Run the method on each of those."""
    options = steps.options
    track = steps.inputs.tractogram is None
    per_voxel = settings.per_voxel if settings.algorithm == "traditional" else 0
    for atlas in steps.atlases:
        prefix = names.with_atlas(steps.prefix, atlas.label)
        outputs = _outputs(prefix, settings, track, options.draw)
        held = _counting_bytes(atlas, settings, steps.inputs.checked.grid)
        earlier = outputs["dseg_file"].path
        method = init_passthrough_wf(
            settings=settings,
            track=track,
            keep_tractogram=was_tracked_alike(earlier, settings, options, per_voxel),
            engine=options.engine.name,
            random_seed=options.random_seed,
            draw=options.draw,
            omp_nthreads=options.omp_nthreads,
            mem_gb=steps.size.tracking_gb(options.engine, options.omp_nthreads, held),
            name=f"{settings.algorithm}_{atlas.label}",
        )
        steps.feed(method, reference_file=steps.brain_mask, **steps.in_space[atlas])
        if track:
            steps.feed(method, fod_file=steps.fod, mask_file=steps.brain_mask)
        else:
            steps.feed(method, tractogram_file=steps.inputs.tractogram)
        if settings.assignment == "ends":
            steps.feed(method, others_file=steps.other_grey[atlas])
        publisher = steps.publish(method, outputs)
        if options.draw:
            steps.feed(method, background_file=steps.background)
        else:
            publisher.interface.obsolete = [outputs["figure_file"].path]


def _check_regions(atlas: FoundAtlas, settings: PassthroughSettings) -> None:
    """Raise `InputError` unless source and targets exist."""
    _, table, _, targets, groups = _chosen_regions(atlas, settings)
    if not (settings.targets or groups or known_cortex(table) or subcortex(table)):
        log.warning(
            f"{atlas.image} names no region as a known nucleus, so all {len(targets)} besides the "
            "source are taken for cortex; if some are not, give --passthrough-targets"
        )


def _chosen_regions(
    atlas: FoundAtlas, settings: PassthroughSettings
) -> tuple[Image, LabelTable, list[int], Any, Any]:
    labels, table = atlas.read()
    source = choose_source(table, ids_in(labels.data), settings.source, atlas.image)
    groups = find_groups(table, grouping_of(settings), all_cortex=not settings.targets)
    targets = choose_targets(table, source, settings.targets, groups, atlas.image)
    return labels, table, source, targets, groups


def _counting_bytes(atlas: FoundAtlas, settings: PassthroughSettings, scan: Grid) -> int:
    with muted():
        (labels, grid), _, source, targets, _ = _chosen_regions(atlas, settings)
    voxels = np.argwhere(np.isin(labels, source))
    cell = {"scan": scan.voxel_volume, "atlas": grid.voxel_volume}.get(settings.resolution)
    finer = grid.voxel_volume / (cell or float(settings.resolution) ** 3)
    box = np.prod(np.ptp(voxels, axis=0) + 2 * BOX_MARGIN_MM / grid.voxel_sizes)
    return int(finer * (16 * len(voxels) * len(targets) + 60 * box))
