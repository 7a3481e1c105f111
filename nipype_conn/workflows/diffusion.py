"""The diffusion equation's builder, and its place in a scan's workflow."""

from pathlib import Path

from nipype import Node, Workflow

from nipype_conn.anatomy.region_names import named
from nipype_conn.bids import names
from nipype_conn.bids.derivative import Output, matrix_outputs
from nipype_conn.core.conventions import DeviceName
from nipype_conn.interfaces import DiffusionConnectome, DiffusionMaps
from nipype_conn.methods.diffusion.devices import HOST_ROOM, array_device
from nipype_conn.methods.diffusion.record import DIFFUSION
from nipype_conn.methods.diffusion.settings import DiffusionSettings
from nipype_conn.workflows.nodes import add_publisher, configured, io_nodes, same
from nipype_conn.workflows.scan_inputs import Needs, Plan, ScanInputs
from nipype_conn.workflows.shared_steps import SharedSteps


def init_diffusion_wf(
    *,
    settings: DiffusionSettings | None = None,
    device: DeviceName = "cpu",
    check_device: bool = True,
    output_prefix: Path | str | None = None,
    omp_nthreads: int = 1,
    mem_gb: float = 1.5,
    name: str = "diffusion",
) -> Workflow:
    """Connect regions by a concentration that diffuses along the tensors.

    Parameters
    ----------
    settings
        By default the lattice scheme, with the automatic horizon.
    device
        ``gpu`` runs either scheme through CuPy; without a usable one, this raises `InputError`.
    check_device
        False for a workflow that will run on other computers than this.
    output_prefix
        If given, results are saved as ``<prefix>_meas-<measure>_desc-diffusion_...``.
    omp_nthreads, mem_gb
        What the nodes ask of the scheduler.

    Inputs
    ------
    tensor_file, tissues_file
        From `FitTensor` or `ImportTensor`, and from `SegmentTissues`.
    labels_file, table_file
        Regions on that grid, as from `AtlasToGrid`.

    Outputs
    -------
    concentration_file, share_file, unthresholded_file
        The matrices.
    maps_file, volumes_file
        With ``settings.map_times``: concentration maps, and the table of their volumes.

    References
    ----------
    Wen Z, Ghafouri A, Biros G. BrainDiffusion: a Python package for brain anatomic connectivity
    matrix (2023).
    """
    if check_device:
        array_device(device)
    settings = settings or DiffusionSettings()
    inputs = ["tensor_file", "tissues_file", "labels_file", "table_file"]
    matrices = DIFFUSION.matrix_fields
    maps = ["maps_file", "volumes_file"]
    inputnode, outputnode = io_nodes(inputs, [*matrices, *maps])
    steps = [(DiffusionConnectome, "matrix", matrices), (DiffusionMaps, "maps", maps)]

    workflow = Workflow(name=name)
    for step, label, outputs in steps if settings.map_times else steps[:1]:
        interface = configured(step, settings, device=device)
        node = Node(interface, name=label, n_procs=omp_nthreads, mem_gb=mem_gb)
        workflow.connect([(inputnode, node, same(*inputs)), (node, outputnode, same(*outputs))])
    if output_prefix is not None:
        add_publisher(workflow, outputnode, _outputs(Path(output_prefix), settings))
    return workflow


def _outputs(prefix: Path, settings: DiffusionSettings) -> dict[str, Output]:
    outputs = matrix_outputs(prefix, DIFFUSION)
    fields = {"Description": "A volume for each row of the table", "Units": "1"}
    for field, extension, sidecar in (
        ("maps_file", ".nii.gz", fields),
        ("volumes_file", ".tsv", None),
    ):
        path = names.measure_map(prefix, "concentration", "diffusion", extension)
        outputs[field] = Output(path, sidecar, bool(settings.map_times))
    return outputs


def plan(inputs: ScanInputs, settings: DiffusionSettings) -> Plan:
    """Say what is needed."""
    return Plan(Needs.TISSUES, inputs.atlases)


def add_to_scan(steps: SharedSteps, settings: DiffusionSettings) -> None:
    """Run the method on each of a scan's atlases."""
    threads, voxels = steps.options.omp_nthreads, steps.size.brain_voxels
    for atlas in steps.atlases:
        table = steps.inputs.tables[atlas]
        mapped = named(table, settings.map_sources, atlas.image) or table.ids
        # Bytes per voxel: 20 for each source that is held, and 8 more while it advances.
        lanes = min(len(table.ids) + 16, 48 * threads)
        held = max(20 * lanes * voxels, min(20 * len(table.ids) * voxels, HOST_ROOM))
        more = held + voxels * (8 * lanes + 1000 + 4 * len(mapped) * len(settings.map_times))
        method = init_diffusion_wf(
            settings=settings,
            device=steps.options.device,
            check_device=steps.options.check_device,
            omp_nthreads=threads,
            mem_gb=steps.size.mem_gb(more_bytes=more),
            name=f"diffusion_{atlas.label}",
        )
        tissues = steps.tissue_output("dseg_file")
        steps.feed(method, tensor_file=steps.tensor, tissues_file=tissues, **steps.on_grid[atlas])
        steps.publish(method, _outputs(names.with_atlas(steps.prefix, atlas.label), settings))
