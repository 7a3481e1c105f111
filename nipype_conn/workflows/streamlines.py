"""The streamline connectome's builder, and its place in a scan's workflow."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from nipype_conn import interfaces
from nipype_conn.bids import names
from nipype_conn.bids.atlases import FoundAtlas
from nipype_conn.bids.derivative import Output, matrix_outputs
from nipype_conn.core.conventions import ShBasis
from nipype_conn.core.errors import InputError, log
from nipype_conn.engines.engine import EngineName, choose_engine
from nipype_conn.interfaces.tracking.weights import OptionalSeeds, OptionalSift2
from nipype_conn.io.images import read_header
from nipype_conn.methods.streamlines.record import STREAMLINES, map_statistic
from nipype_conn.methods.streamlines.settings import StreamlinesSettings
from nipype_conn.workflows.atlases import AtlasFiles
from nipype_conn.workflows.checks import sample_output
from nipype_conn.workflows.edge_scalars import connect_means, map_fields, mean_fields, mean_outputs
from nipype_conn.workflows.lesions import add_streamline_disconnection
from nipype_conn.workflows.models import five_tissue_bytes
from nipype_conn.workflows.nodes import (
    Memory,
    Port,
    add_publisher,
    configured,
    for_atlas,
    from_atlas,
    io_nodes,
    memory_of,
    of_atlas,
    of_atlases,
    outputs_of_atlas,
    same,
    to_atlas,
)
from nipype_conn.workflows.preflight import image_gb
from nipype_conn.workflows.protocol import (
    check_protocol,
    connect_regions,
    naming_atlas,
    own_settings,
)
from nipype_conn.workflows.saved_tractograms import was_tracked_alike
from nipype_conn.workflows.scan_inputs import Needs, Plan, ScanInputs, require_models
from nipype_conn.workflows.shared_steps import SharedSteps

_TRACKING_INPUTS = [
    *("fod_file", "mask_file", "dseg_file", "anatomical", "five_tissue_file"),
    *("fa_file", "tractogram_file", "given_weights_file", "reference_file"),
    *("named_labels_file", "named_table_file"),
]
_REGIONS = ["labels_file", "table_file", "others_file"]
_PER_ATLAS = [*STREAMLINES.matrix_fields, "assignments_file", "index_file"]
_COUNTED = [name for name in _PER_ATLAS if name != "pruned_file"]
_COUNTING_BYTES = 100  # for each streamline
_MOST_MAPPED_BYTES = 4 * 2**30


def init_streamlines_wf(
    *,
    settings: StreamlinesSettings | None = None,
    track: bool = True,
    sift2: bool = True,
    keep_tractogram: bool = True,
    engine: EngineName = "auto",
    random_seed: int = 0,
    sh_basis: ShBasis = "tournier07",
    atlases: Sequence[str] = (),
    edge_scalars: Sequence[str] = (),
    index: bool = False,
    output_prefix: Path | str | None = None,
    omp_nthreads: int = 1,
    mem_gb: Memory = 1.0,
    name: str = "streamlines",
) -> Workflow:
    """Track the whole brain, weight the streamlines by SIFT2, and count them between regions.

    Parameters
    ----------
    track
        False takes the input ``tractogram_file`` in place of tracking.
    sift2
        False leaves SIFT2 out, as does a tractogram that comes with no fODFs.
    keep_tractogram
        False lets the native engine store only a summary of each streamline, unless the settings
        save them. The output ``tractogram_file`` is then undefined.
    engine, random_seed, sh_basis
        As for `Tractography`.
    atlases
        Labels, for several atlases at the cost of one tractogram. Each atlas's inputs and
        outputs then end in its label, as in ``labels_file_DK``.
    edge_scalars
        Names of further maps to average along connections. Each adds an input
        ``map_file_NAME``, as from `ScalarMap`, and an output ``mean_file_NAME``.
    index
        Also make each atlas's ``index_file``, for `load_tracts`.
    output_prefix
        If given, results are saved as ``<prefix>_meas-<measure>_desc-streamlines_relmat.tsv``.
    omp_nthreads, mem_gb
        What each large node asks of the scheduler. The memory may be a dict, with the keys
        ``tracking``, ``sift2``, ``counting`` and ``pruning``.

    Inputs
    ------
    fod_file, mask_file
        For tracking and SIFT2: fODFs, and white matter on their grid.
    dseg_file, anatomical
        Optionally, tissues as from `SegmentTissues`; if anatomical, they constrain tracking.
    five_tissue_file
        Optionally, with those, a 5TT image on any grid, which then does so in their place.
    tractogram_file
        Without tracking: streamlines.
    labels_file, table_file, fa_file
        Regions, and optionally their table and FA, on any grids.
    reference_file
        If the settings assign ends on the scan's grid: any image on that.
    named_labels_file, named_table_file
        If the settings name regions to track by: their atlas.
    others_file
        Optionally, from `OtherGreyMatter`: where an end belongs to no region.

    Outputs
    -------
    count_file, sift2_file, length_file, fa_file, pruned_file
        The matrices; the last if the settings prune. Likewise for the settings' other measures.
    assignments_file, index_file
        If they are asked for.
    tractogram_file, weights_file
        The streamlines and their weights.

    References
    ----------
    Tournier J-D, Calamante F, Connelly A. Proc ISMRM (2010) 1670.
    Smith RE, Tournier J-D, Calamante F, Connelly A. NeuroImage 62 (2012) 1924-1938.
    doi:10.1016/j.neuroimage.2012.06.005
    Smith RE, Tournier J-D, Calamante F, Connelly A. NeuroImage 119 (2015) 338-351.
    doi:10.1016/j.neuroimage.2015.06.092
    """
    settings = settings or StreamlinesSettings()
    chosen = choose_engine(engine)
    labels = list(atlases) or [""]
    matrices = [*_PER_ATLAS, *mean_fields(edge_scalars)]
    inputnode, outputnode = io_nodes(
        [*_TRACKING_INPUTS, *map_fields(edge_scalars), *of_atlases(_REGIONS, labels)],
        ["tractogram_file", "weights_file", "sample_file", *of_atlases(matrices, labels)],
    )
    # The other engines' streamlines are slow to make, so they are stored whole for later runs.
    summarize = track and chosen.tracks_quickly
    needs_points = settings.needs_points or bool(edge_scalars)
    workflow = Workflow(name=name)
    if settings.weights:
        if track:
            raise InputError(f"{settings.weights} needs its own streamlines; add --tractogram")
        inputnode.inputs.given_weights_file = str(Path(settings.weights).absolute())

    def node(step: Any, name: str, kind: str) -> Node:
        return Node(step, name, n_procs=omp_nthreads, mem_gb=memory_of(kind, mem_gb))

    seeds = Node(interfaces.WholeBrainSeeds() if track else OptionalSeeds(), "seeds")
    if track or sift2 or settings.prune:
        tissues = same("mask_file", "dseg_file", "anatomical", "five_tissue_file")
        workflow.connect([(inputnode, seeds, tissues)])

    streamlines = inputnode
    if track:
        is_wanted = keep_tractogram or settings.save_tractogram or needs_points
        tracker = configured(
            interfaces.Tractography,
            settings,
            engine=chosen.name,
            sh_basis=sh_basis,
            random_seed=random_seed,
            store=is_wanted or not summarize,
            summarize=summarize,
            dynamic=settings.seeding == "dynamic",
        )
        streamlines = node(tracker, "tracking", "tracking")
        images = same("fod_file", "fa_file") if summarize else same("fod_file")
        workflow.connect([
            (inputnode, streamlines, images),
            (streamlines, outputnode, same("sample_file")),
            (seeds, streamlines, same("mask_file", "tissues_file")),
        ])  # fmt: skip
        if settings.seeding == "interface":
            workflow.connect([(seeds, streamlines, same("seed_file"))])
        connect_regions(workflow, inputnode, streamlines, settings)
    workflow.connect([(streamlines, outputnode, same("tractogram_file"))])

    def connect_fibres(step: Node, *summaries: str) -> None:
        workflow.connect([
            (inputnode, step, same("fod_file")),
            (seeds, step, same("mask_file", "tissues_file")),
            (streamlines, step, same(*summaries) if summarize else same("tractogram_file")),
        ])  # fmt: skip

    def connect_atlas(step: Node, atlas: str) -> None:
        workflow.connect([(inputnode, step, from_atlas(atlas, *_REGIONS))])
        if settings.atlas_grid == "scan":
            workflow.connect([(inputnode, step, same("reference_file"))])

    weigher = interfaces.Sift2 if track else OptionalSift2
    weights = node(weigher(engine=chosen.name, sh_basis=sh_basis), "sift2", "sift2")
    if sift2:
        connect_fibres(weights, "visits_file")
        workflow.connect([(weights, outputnode, same("weights_file"))])

    counting_gb = mem_gb.get("counting", 0.6) if isinstance(mem_gb, Mapping) else 0.6
    for atlas in labels:
        counter = configured(interfaces.StreamlineConnectome, settings, index=index)
        counts = Node(
            counter, of_atlas("connectome", atlas), n_procs=omp_nthreads, mem_gb=counting_gb
        )
        connect_atlas(counts, atlas)
        workflow.connect([
            (inputnode, counts, same("given_weights_file")),
            (counts, outputnode, to_atlas(atlas, *_COUNTED)),
        ])  # fmt: skip
        if summarize and index:
            workflow.connect(streamlines, "recipe_file", counts, "recipe_file")
        if summarize and not needs_points:
            workflow.connect(streamlines, "ends_file", counts, "ends_file")
        else:
            workflow.connect(streamlines, "tractogram_file", counts, "tractogram_file")
            workflow.connect(inputnode, "fa_file", counts, "fa_file")
        if sift2:
            workflow.connect(weights, "weights_file", counts, "weights_file")
        connect_means(workflow, counts, (inputnode, outputnode), edge_scalars, atlas)
        if settings.prune:
            pruner = configured(interfaces.PrunedConnectome, settings, sh_basis=sh_basis)
            pruning = node(pruner, of_atlas("pruning", atlas), "pruning")
            ends = "tractogram_file" if settings.needs_points else "ends_file"
            connect_fibres(pruning, ends, "visits_file")
            connect_atlas(pruning, atlas)
            workflow.connect([(pruning, outputnode, to_atlas(atlas, "pruned_file"))])

    if output_prefix is not None:
        prefix = Path(output_prefix)
        groups = _outputs(
            prefix, settings, labels, edge_scalars, track=track, sift2=sift2, index=index
        )
        for group, files in groups.items():
            add_publisher(workflow, outputnode, files, name=group)
    return workflow


def _outputs(
    scan: Path,
    settings: StreamlinesSettings,
    atlases: Sequence[str],
    scalars: Sequence[str],
    diffusivities: Collection[str] = (),
    *,
    track: bool,
    sift2: bool,
    index: bool,
) -> dict[str, dict[str, Output]]:
    """Place all outputs, in groups that are saved even if another fails."""
    groups = {}
    if track and settings.save_tractogram:
        fields = {"Description": "Whole-brain streamlines"}
        groups["whole_brain"] = {
            "tractogram_file": Output(names.tractogram(scan, "streamlines"), fields),
            "weights_file": Output(names.sift2_weights(scan), wanted=sift2),
        }
    for atlas in atlases:
        prefix = names.with_atlas(scan, atlas) if atlas else scan
        matrices = matrix_outputs(prefix, STREAMLINES)
        sums = ["count", *["sift2"] * sift2, *["weighted"] * bool(settings.weights)]
        measures = [name + scale for scale in ("", *settings.scale) for name in sums]
        counted = {f"{name}_file": matrices[f"{name}_file"] for name in (*measures, "length")}
        means = {"fa_file": matrices["fa_file"]}
        means |= mean_outputs(prefix, STREAMLINES, scalars, diffusivities)
        counted |= {name: _with_statistic(mean, settings) for name, mean in means.items()}
        if settings.save_assignments:
            fields = {"Description": "Each streamline's regions: the matrix's rows from 1, or 0"}
            counted["assignments_file"] = Output(names.assignments(prefix), fields)
        if index:
            fields = {"Description": "Each streamline's number, regions and weight"}
            counted["index_file"] = Output(names.streamline_index(prefix), fields)
        groups[of_atlas("streamlines", atlas)] = outputs_of_atlas(atlas, counted)
        if settings.prune:
            pruned = {"pruned_file": matrices["pruned_file"]}
            groups[of_atlas("pruning", atlas)] = outputs_of_atlas(atlas, pruned)
    return groups


def _with_statistic(output: Output, settings: StreamlinesSettings) -> Output:
    if (settings.along, settings.across) == ("mean", "mean"):
        return output
    fields = dict(output.fields or {})
    name = fields["RelationshipMeasure"]
    fields["Description"] = map_statistic(name, settings.along, settings.across)
    return output._replace(fields=fields)


def plan(inputs: ScanInputs, settings: StreamlinesSettings) -> Plan:
    """Say what is needed. The user's streamlines are counted even if no fODFs can be fitted."""
    check_protocol(inputs, own_settings(inputs, settings))
    counting = Needs.TRACTOGRAM | Needs.OTHER_GREY | Needs.EDGE_SCALARS | Needs.LESIONS
    if inputs.tractogram and not settings.prune:
        try:
            require_models(inputs, Needs.FOD)
        except InputError as error:
            log.warning(f"the sift2 matrix is left out: {error}")
            return Plan(counting, inputs.atlases)
    return Plan(counting | Needs.FOD | Needs.FIVE_TISSUES, inputs.atlases)


def add_to_scan(steps: SharedSteps, settings: StreamlinesSettings) -> None:
    """Track a scan once, and count the streamlines on each of its atlases."""
    options = steps.options
    settings = own_settings(steps.inputs, settings)
    track = steps.inputs.tractogram is None
    sift2 = Needs.FOD in steps.plan.needs
    labels = [atlas.label for atlas in steps.atlases]
    scalars = list(steps.edge_scalars)
    earlier = names.matrix(names.with_atlas(steps.prefix, labels[0]), "count", STREAMLINES.desc)
    memory = _memory(steps.inputs, settings)
    method = init_streamlines_wf(
        settings=settings,
        track=track,
        sift2=sift2,
        keep_tractogram=bool(steps.lesions) or was_tracked_alike(earlier, settings, options),
        engine=options.engine.name,
        random_seed=options.random_seed,
        atlases=labels,
        edge_scalars=scalars,
        index=True,
        omp_nthreads=options.omp_nthreads,
        mem_gb=memory,
        name="whole_brain",
    )
    steps.feed(method, tractogram_file=steps.inputs.tractogram, reference_file=steps.brain_mask)
    if track and (naming := naming_atlas(steps.inputs, settings)):
        named = _on_own_grid(steps, naming)
        steps.feed(method, **{f"named_{name}": file for name, file in named.items()})
    maps = dict(zip(map_fields(scalars), steps.edge_scalars.values(), strict=True))
    steps.feed(method, fa_file=steps.fa, **maps)
    if sift2:
        steps.feed(
            method,
            fod_file=steps.fod,
            mask_file=steps.wm_mask,
            dseg_file=steps.tissue_output("dseg_file"),
            anatomical=steps.tissue_output("anatomical"),
            five_tissue_file=steps.five_tissues,
        )
    for atlas in steps.atlases:
        regions = _on_own_grid(steps, atlas) | {"others_file": steps.other_grey[atlas]}
        steps.feed(method, **for_atlas(atlas.label, regions))
    groups = _outputs(
        steps.prefix,
        settings,
        labels,
        scalars,
        options.diffusivities,
        track=track,
        sift2=sift2,
        index=True,
    )
    if track:
        groups["sample"] = sample_output(steps.prefix)
    saving = {group: steps.publish(method, files, group) for group, files in groups.items()}
    for label in labels:
        prefix = names.with_atlas(steps.prefix, label)
        headline = names.matrix(prefix, "sift2" if sift2 else "count", STREAMLINES.desc)
        saving[of_atlas("streamlines", label)].interface.headline = headline
    if steps.lesions:
        fitted = Port(method, "weights_file") if sift2 else None
        streamlines = {
            "tractogram_file": steps.inputs.tractogram or Port(method, "tractogram_file"),
            "weights_file": Path(settings.weights).absolute() if settings.weights else fitted,
            "reference_file": steps.brain_mask,
        }
        indexes = {label: Port(method, of_atlas("index_file", label)) for label in labels}
        add_streamline_disconnection(steps, steps.lesions, streamlines, indexes, memory["counting"])


def _on_own_grid(steps: SharedSteps, atlas: FoundAtlas) -> AtlasFiles:
    table = steps.on_grid[atlas]["table_file"]
    assert isinstance(table, Port)
    return {"labels_file": table.beside("own_grid_file"), "table_file": table}


def _memory(inputs: ScanInputs, settings: StreamlinesSettings) -> dict[str, float]:
    engine = inputs.options.engine
    size = inputs.size
    # SIFT2 keeps the fixels that each streamline crosses; a file has about as many bytes.
    held = inputs.tractogram.stat().st_size if inputs.tractogram else 500 * settings.count
    if engine.is_in_process:
        # Ours are mapped from the work folder, and need no memory that cannot be taken back.
        held = held // 8 + min(held // 2, _MOST_MAPPED_BYTES)
    more_bytes = held + five_tissue_bytes(inputs)
    tracking = size.tracking_gb(engine, inputs.options.omp_nthreads, more_bytes)
    sift2 = tracking
    if engine.tracks_quickly and not inputs.tractogram:
        sift2 = size.mem_gb(more_bytes=held + 1000 * size.white_voxels)  # it reads no fODFs
    atlases = (image_gb(read_header(image.path)) for image in inputs.atlas_images.values())
    streamlines = inputs.tractogram.stat().st_size // 300 if inputs.tractogram else settings.count
    counting = max(0.6, *atlases) + _COUNTING_BYTES * streamlines / 2**30
    return {"tracking": tracking, "sift2": sift2, "counting": counting, "pruning": tracking}
