"""The Markov-chain tracker's builder, and its place in a scan's workflow."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from nipype_conn import interfaces
from nipype_conn.anatomy.region_names import named
from nipype_conn.anatomy.settings import RegionSettings
from nipype_conn.api.markov_places import parse_place, read_place_mask
from nipype_conn.bids import names
from nipype_conn.bids.atlases import FoundAtlas
from nipype_conn.bids.derivative import Output, matrix_outputs
from nipype_conn.core.conventions import ShBasis
from nipype_conn.interfaces.methods.crosssection import CrossSectionFibres
from nipype_conn.io.images import read_header
from nipype_conn.methods.markov.record import FIBRE_MEASURES, MARKOV, VISITS
from nipype_conn.methods.markov.settings import MOST_SCRATCH_BYTES, MarkovSettings, most_team_bytes
from nipype_conn.workflows.edge_scalars import connect_means, map_fields, mean_fields, mean_outputs
from nipype_conn.workflows.lesions import publish_disconnection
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
from nipype_conn.workflows.preflight import ScanSize
from nipype_conn.workflows.scan_inputs import Needs, Plan, ScanInputs
from nipype_conn.workflows.shared_steps import SharedSteps

_FIELD = ["fod_file", "mask_file", "wm_mask_file"]
_CHAIN = ["gamma_file", "mask_file", "operator_file"]
_ATLAS = ["labels_file", "table_file"]
_SEEDED = {
    "visits_file": "tractograms_file",
    "log_visits_file": "log_tractograms_file",
    "table_file": "seeds_file",
    "connectivity_file": "connectivity_file",
}
_FIBRES = [f"{measure.name}_file" for measure in FIBRE_MEASURES]
_RESULTS = ["visits_file", "labels_file", *_SEEDED.values()]


def init_markov_wf(
    *,
    settings: MarkovSettings | None = None,
    region_distance: float = RegionSettings.distance,
    sh_basis: ShBasis = "tournier07",
    atlases: Sequence[str] = (),
    edge_scalars: Sequence[str] = (),
    output_prefix: Path | str | None = None,
    omp_nthreads: int = 1,
    mem_gb: Memory = 1.5,
    name: str = "markov",
) -> Workflow:
    """Connect regions, and track from seeds, by a Markov chain on the voxel lattice.

    Parameters
    ----------
    settings
        By default the accurate preset. Here the input, not ``settings.fodf``, gives the fODFs;
        with ``qball`` there is no cross-section.
    region_distance
        Voxels of the tracking mask within this many mm of a region take its label.
    sh_basis
        The basis of ``fod_file``; ``tournier07`` is MRtrix3's.
    atlases
        Labels, for several atlases at the cost of one operator. Each atlas's inputs and
        outputs then end in its label, as in ``labels_file_DK``.
    edge_scalars
        Names of further maps to average along connections. Each adds an input
        ``map_file_NAME``, as from `ScalarMap`, and an output ``mean_file_NAME``.
    output_prefix
        If given, results are saved as ``<prefix>_..._desc-markov_...``.
    omp_nthreads, mem_gb
        What the heavy nodes ask of the scheduler. The memory may be a dict, with the keys
        ``operator``, ``visits`` and ``crosssection``.

    Inputs
    ------
    fod_file, mask_file, wm_mask_file
        As for `MarkovMask`: fODFs, the brain, and optionally white matter.
    labels_file, table_file
        Regions on that grid, as from `AtlasToGrid`.
    fa_file, others_file
        Optionally, for the cross-section: FA, and `OtherGreyMatter`'s mask.

    Outputs
    -------
    crosssection_file, length_file, fa_file, visits_file
        The region matrices.
    gamma_file, mask_file, labels_file, operator_file
        Gamma, the tracking mask, its regions, and the operator for `MarkovTracker`.
    tractograms_file, log_tractograms_file, seeds_file, connectivity_file
        With ``settings.seeds``: a volume for each, their table, and their sums over targets.

    References
    ----------
    Iglesias JE, Thompson P, Liu C-Y, Tu Z. Discretizing stochastic tractography: a fast
    implementation.
    """
    settings = settings or MarkovSettings()
    labels = list(atlases) or [""]
    inputs = of_atlases([*_ATLAS, "others_file"], labels)
    outputs = of_atlases([*_RESULTS, *_FIBRES, *mean_fields(edge_scalars)], labels)
    inputnode, outputnode = io_nodes(
        [*_FIELD, "fa_file", *map_fields(edge_scalars), *inputs], [*_CHAIN, *outputs]
    )

    def node(step: Any, name: str, kind: str, threads: int = omp_nthreads) -> Node:
        return Node(step, name, n_procs=threads, mem_gb=memory_of(kind, mem_gb))

    masking = configured(interfaces.MarkovMask, settings, sh_basis=sh_basis)
    building = configured(interfaces.MarkovOperator, settings, sh_basis=sh_basis)
    mask = node(masking, "mask", "operator", threads=1)
    operator = node(building, "operator", "operator")
    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, mask, same(*_FIELD)),
        (inputnode, operator, same("fod_file")),
        (mask, operator, same("gamma_file", "mask_file")),
        (mask, outputnode, same("gamma_file", "mask_file")),
        (operator, outputnode, same("operator_file")),
    ])  # fmt: skip

    chain = None
    if settings.has_crosssection and len(labels) > 1:
        chain = node(CrossSectionFibres(sh_basis=sh_basis), "fibres", "crosssection")
        workflow.connect([(inputnode, chain, same("fod_file")), (mask, chain, same("mask_file"))])

    for atlas in labels:
        start = f"{atlas}_" if atlas else ""
        regions = Node(interfaces.RegionsInMask(distance=region_distance), f"{start}regions")
        matrix = node(configured(interfaces.MarkovConnectome, settings), f"{start}matrix", "visits")
        workflow.connect([
            (inputnode, regions, from_atlas(atlas, *_ATLAS)),
            (mask, regions, same("mask_file")),
            (regions, outputnode, to_atlas(atlas, "labels_file")),
            (matrix, outputnode, to_atlas(atlas, "visits_file")),
        ])  # fmt: skip
        solvers = [matrix]
        if settings.seeds:
            seeding = configured(
                interfaces.MarkovTractograms,
                settings,
                seeds=_absolute(settings.seeds),
                targets=_absolute(settings.targets),
            )
            seeds = node(seeding, f"{start}seeds", "visits", min(omp_nthreads, 2))
            results = [(own, of_atlas(outer, atlas)) for own, outer in _SEEDED.items()]
            workflow.connect([(seeds, outputnode, results)])
            solvers.append(seeds)
        for solver in solvers:
            workflow.connect([
                (operator, solver, same("operator_file")),
                (regions, solver, same("labels_file")),
                (inputnode, solver, from_atlas(atlas, "table_file")),
            ])  # fmt: skip
        if settings.has_crosssection:
            sharing = interfaces.CrossSectionConnectome(distance=region_distance, sh_basis=sh_basis)
            fibres = node(sharing, f"{start}crosssection", "crosssection")
            own = from_atlas(atlas, *_ATLAS, "others_file")
            workflow.connect([
                (inputnode, fibres, [*same("fod_file", "fa_file"), *own]),
                (mask, fibres, same("mask_file")),
                (fibres, outputnode, to_atlas(atlas, *_FIBRES)),
            ])  # fmt: skip
            if chain:
                workflow.connect([(chain, fibres, same("fibres_file"))])
            connect_means(workflow, fibres, (inputnode, outputnode), edge_scalars, atlas)

    if output_prefix is not None:
        groups = _outputs(Path(output_prefix), settings, labels, edge_scalars)
        for group, files in groups.items():
            add_publisher(workflow, outputnode, files, name=group)
    return workflow


def _absolute(places: tuple[str, ...]) -> list[str]:
    """Give mask files their full path, and check that they open."""
    files = {word: place for word in places if isinstance(place := parse_place(word), Path)}
    for path in files.values():
        read_header(path)
    return [str(files.get(word, word)) for word in dict.fromkeys(places)]


def _chain_outputs(scan: Path, settings: MarkovSettings) -> dict[str, Output]:
    gamma = {"Description": "The fODF's standard deviation over the brain's highest", "Units": "1"}
    mask = {
        "Description": "Where the Markov chain tracks",
        "MarkovSettings": asdict(replace(settings, seeds=(), targets=())),
    }
    return {
        "gamma_file": Output(names.measure_map(scan, "gamma", "markov"), gamma),
        "mask_file": Output(names.method_mask(scan, "markov"), mask),
    }


def _outputs(
    scan: Path,
    settings: MarkovSettings,
    atlases: Sequence[str],
    scalars: Sequence[str],
    diffusivities: Collection[str] = (),
) -> dict[str, dict[str, Output]]:
    """Place all outputs, in groups that are saved even if another fails."""
    groups = {"markov": _chain_outputs(scan, settings)}
    for atlas in atlases:
        prefix = names.with_atlas(scan, atlas) if atlas else scan
        groups[f"markov_{atlas}_visits"] = outputs_of_atlas(atlas, _result_outputs(prefix))
        if settings.has_crosssection:
            matrices = matrix_outputs(prefix, MARKOV)
            fibres = {name: matrices[name] for name in _FIBRES}
            fibres |= mean_outputs(prefix, MARKOV, scalars, diffusivities)
            groups[f"markov_{atlas}_crosssection"] = outputs_of_atlas(atlas, fibres)
    return groups


def _result_outputs(prefix: Path) -> dict[str, Output]:
    outputs = {"visits_file": matrix_outputs(prefix, MARKOV)["visits_file"]}
    matrix = outputs["visits_file"].fields
    regions = {"Description": "The tracking mask's voxels in or near each region"}
    outputs |= {
        "labels_file": Output(names.segmentation(prefix, "markov"), regions),
        "connectivity_file": Output(names.matrix(prefix, "visits", "markovseeds"), matrix),
    }
    for field, measure, units in (
        ("tractograms_file", "visits", VISITS.units),
        ("log_tractograms_file", "logvisits", f"log10 of {VISITS.units}"),
    ):
        fields = {"Description": "A volume for each seed, in the table's order", "Units": units}
        outputs[field] = Output(names.measure_map(prefix, measure, "markov"), fields)
        table = names.measure_map(prefix, measure, "markov", ".tsv")
        outputs[f"{measure}_table"] = Output(table, source="seeds_file")
    return outputs


def plan(inputs: ScanInputs, settings: MarkovSettings) -> Plan:
    """Check the seeds and targets, and say what the settings need."""
    settings.warn_if_overridden()
    for place in map(parse_place, (*settings.seeds, *settings.targets)):
        if isinstance(place, str):
            for atlas in inputs.atlases:
                named(inputs.tables[atlas], [place], atlas.image)
        elif isinstance(place, Path):
            read_place_mask(place, inputs.checked.grid)
    needs = Needs.QBALL if settings.fodf == "qball" else Needs.FOD
    if settings.domain == "white-matter":
        needs |= Needs.TISSUES
    if settings.has_crosssection:
        needs |= Needs.OTHER_GREY | Needs.EDGE_SCALARS | Needs.LESIONS
    return Plan(needs, inputs.atlases)


def add_to_scan(steps: SharedSteps, settings: MarkovSettings) -> None:
    """Build one operator for the scan, and use it on each of its atlases."""
    options = steps.options
    labels = [atlas.label for atlas in steps.atlases]
    scalars = list(steps.edge_scalars) if settings.has_crosssection else []
    method = init_markov_wf(
        settings=settings,
        region_distance=options.region_distance,
        atlases=labels,
        edge_scalars=scalars,
        omp_nthreads=options.omp_nthreads,
        mem_gb=_memory(steps.size, options.omp_nthreads, len(scalars)),
    )
    steps.feed(
        method,
        fod_file=steps.qball if settings.fodf == "qball" else steps.fod,
        mask_file=steps.brain_mask,
        wm_mask_file=steps.wm_mask if settings.domain == "white-matter" else None,
    )
    for atlas in steps.atlases:
        steps.feed(method, **for_atlas(atlas.label, steps.on_grid[atlas]))
    if settings.has_crosssection:
        maps = dict(zip(map_fields(scalars), steps.edge_scalars.values(), strict=True))
        steps.feed(method, fa_file=steps.fa, **maps)
        for atlas in steps.atlases:
            others = steps.other_grey[atlas]
            steps.feed(method, **for_atlas(atlas.label, {"others_file": others}))
            path = names.other_grey(names.with_atlas(steps.prefix, atlas.label))
            fields = {"Description": "Grey matter outside the atlas, where fibres may end too"}
            steps.publish(others.source, {others.field: Output(path, fields)})
            _add_disconnection(steps, method, atlas)
    groups = _outputs(steps.prefix, settings, labels, scalars, options.diffusivities)
    for group, files in groups.items():
        steps.publish(method, files, group)


def _add_disconnection(steps: SharedSteps, method: Workflow, atlas: FoundAtlas) -> None:
    if not steps.lesions:
        return
    threads = steps.options.omp_nthreads
    node = Node(
        interfaces.CrossSectionDisconnection(distance=steps.options.region_distance),
        f"crosssection_disconnection_{atlas.label}",
        n_procs=threads,
        mem_gb=_memory(steps.size, threads, 0)["crosssection"],
    )
    steps.feed(
        node,
        fod_file=steps.fod,
        mask_file=Port(method, "mask_file"),
        others_file=steps.other_grey[atlas],
        crosssection_file=Port(method, of_atlas("crosssection_file", atlas.label)),
        lesion_files=steps.lesions.files,
        **steps.on_grid[atlas],
    )
    meaning = "The share of each voxel that is filled by fibre which passes through the lesion"
    publish_disconnection(steps, node, steps.lesions, MARKOV, atlas.label, meaning)


def _memory(size: ScanSize, threads: int, scalars: int) -> dict[str, float]:
    voxels = size.white_voxels
    # Per voxel: about 3 kB of operator, more while it is built, and each team's lanes.
    solving = 3300 * voxels + most_team_bytes(voxels, threads)
    # The cross-section has about 30 states in a voxel, and fewer in the sharper fODFs of several
    # shells: 3 kB of chain, and for each thread 5 kB of lanes and 1 kB for each further map.
    fibre_voxels = int(0.65 * voxels) if size.shells > 1 else voxels
    per_thread = (5000 + 1000 * scalars) * fibre_voxels
    lanes = min(per_thread * threads, max(per_thread, MOST_SCRATCH_BYTES))
    return {
        "operator": size.mem_gb(fod_copies=1, more_bytes=4200 * voxels),
        "visits": size.mem_gb(more_bytes=solving),
        "crosssection": size.mem_gb(more_bytes=3000 * fibre_voxels + lanes),
    }
