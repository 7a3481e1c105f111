"""The builder for fODFs."""

from nipype import Node, Workflow

from nipype_conn.core.conventions import CsdName
from nipype_conn.engines.engine import EngineName, choose_engine
from nipype_conn.interfaces import EstimateResponse, FitCsd
from nipype_conn.workflows.nodes import given, io_nodes, same


def init_fod_wf(
    *,
    engine: EngineName = "auto",
    csd: CsdName = "auto",
    b0_threshold: float | None = None,
    omp_nthreads: int = 1,
    mem_gb: float = 1.0,
    name: str = "fod",
) -> Workflow:
    """Estimate tissue responses and fit fODFs by constrained spherical deconvolution.

    Parameters
    ----------
    engine
        ``native``, which ``auto`` also is; ``mrtrix``; or ``dipy``.
    csd
        ``ss3t`` fits three tissues to one shell.
    b0_threshold
        b-values up to this are b0. By default they are recognised.
    omp_nthreads, mem_gb
        What each node asks of the scheduler.

    Inputs
    ------
    dwi_file, bval_file, bvec_file, mask_file
        The scan, its FSL gradients and its brain mask.
    tensor_file
        Optionally, from `FitTensor`; with one shell, it spares our own engines a second fit.
    lesion_file
        Optionally, from `PlaceLesions`: it stays out of the responses.

    Outputs
    -------
    fod_file
        White matter fODFs in MRtrix3's basis.
    response_files
        The responses, in MRtrix3's text format.

    References
    ----------
    Tournier J-D, Calamante F, Connelly A. NeuroImage 35 (2007) 1459-1472.
    doi:10.1016/j.neuroimage.2007.02.016
    Jeurissen B, Tournier J-D, Dhollander T, et al. NeuroImage 103 (2014) 411-426.
    doi:10.1016/j.neuroimage.2014.07.061
    """
    scan = ["dwi_file", "bval_file", "bvec_file", "mask_file"]
    for_responses = [*scan, "tensor_file", "lesion_file"]
    inputnode, outputnode = io_nodes(for_responses, ["fod_file", "response_files"])
    chosen = choose_engine(engine)
    chosen.require(responses=True)
    how = given(engine=chosen.name, b0_threshold=b0_threshold)
    chosen.require_options([csd])
    tissues = {"every_tissue": True} if csd == "ss3t" else {}
    response = Node(
        EstimateResponse(**how, **tissues), "response", n_procs=omp_nthreads, mem_gb=mem_gb
    )
    fit = Node(FitCsd(**how, csd=csd), "csd", n_procs=omp_nthreads, mem_gb=mem_gb)

    workflow = Workflow(name=name)
    workflow.connect([
        (inputnode, response, same(*for_responses)),
        (inputnode, fit, same(*scan)),
        (response, fit, same("response_files")),
        (response, outputnode, same("response_files")),
        (fit, outputnode, same("fod_file")),
    ])  # fmt: skip
    return workflow
