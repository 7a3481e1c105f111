"""Workflow builders and their settings. The names in ``__all__`` are public; the modules are not.

Names load on first use, so that ``--help`` does not wait for Nipype.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "DiffusionSettings": "methods.diffusion.settings",
    "init_diffusion_wf": "workflows.diffusion",
    "VoxelSettings": "methods.voxel.settings",
    "init_voxel_wf": "workflows.voxel",
    "FodfGraphSettings": "methods.fodf_graph.settings",
    "MarkovSettings": "methods.markov.settings",
    "init_markov_wf": "workflows.markov",
    "RegionSettings": "core.shared_settings",
    "PassthroughSettings": "methods.passthrough.settings",
    "StreamlinesSettings": "methods.streamlines.settings",
    "init_passthrough_wf": "workflows.passthrough",
    "init_streamlines_wf": "workflows.streamlines",
    "init_fod_wf": "workflows.fod",
    "init_fodf_graph_wf": "workflows.fodf_graph",
    "init_participant_wf": "workflows.participant",
    "init_regions_wf": "workflows.regions",
    "run_workflow": "workflows.running",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"nipype_conn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
