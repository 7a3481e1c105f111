"""Run a workflow: on this computer, within a budget of processors and memory, or under SLURM."""

import gc
import inspect
import logging
import math
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nipype import Workflow

from nipype_conn.core.allowance import available_cpus, available_memory
from nipype_conn.core.compiling import compiling_ahead
from nipype_conn.core.errors import InputError, StepError, log
from nipype_conn.execution.interrupts import interrupts_noted, raise_if_interrupted
from nipype_conn.execution.local import LocalPlugin
from nipype_conn.execution.locks import claimed
from nipype_conn.execution.plugin_arguments import PluginName, checked_arguments
from nipype_conn.execution.progress import Progress
from nipype_conn.execution.slurm import SlurmPlugin
from nipype_conn.execution.slurm_graph import SlurmGraphPlugin
from nipype_conn.interfaces.outputs.publish import Publish
from nipype_conn.workflows.node_names import node_title, owner_in, scan_in, steps_of, title

_SLURM_PLUGINS = {"SLURM": SlurmPlugin, "SLURMGraph": SlurmGraphPlugin}


def run_workflow(
    workflow: Workflow,
    *,
    work_dir: Path | str,
    nprocs: int | None = None,
    mem_mb: int | None = None,
    crash_dir: Path | str | None = None,
    stop_on_first_crash: bool = False,
    plugin: PluginName = "MultiProc",
    plugin_args: Mapping[str, Any] | None = None,
) -> list[int]:
    """Run a workflow, reporting progress to the ``nipype_conn`` logger.

    Workers import the calling script, so call this under ``if __name__ == "__main__":``.

    Parameters
    ----------
    work_dir
        Nipype's cache.
    nprocs, mem_mb
        What all running steps may use together. By default, every processor and 90% of memory.
        Under SLURM, what one job may use.
    crash_dir
        Where the details of a failed step go. By default, `work_dir`.
    plugin, plugin_args
        ``SLURM`` and ``SLURMGraph`` take the arguments of a ``--use-plugin`` file.

    Returns
    -------
    list
        Empty if all has run. ``SLURMGraph`` returns at once, with the ids of the last jobs.

    Raises
    ------
    InputError
        If the budget is too small for a step, or inputs proved wrong for every scan.
    StepError
        If steps failed otherwise. Steps that do not depend on them have run.
    """
    budget = require_budget(workflow, nprocs, mem_mb, plugin)
    _require_own_outputs(workflow)
    work = Path(work_dir).resolve()
    crashes = Path(crash_dir or work_dir).absolute()
    workflow.base_dir = str(work)
    workflow.config["execution"].update(
        crashdump_dir=str(crashes),
        crashfile_format="txt",
        stop_on_first_crash=stop_on_first_crash,
        poll_sleep_duration=0.001 if plugin == "MultiProc" else 0.5,
        # Otherwise a node's hash depends on who uses it, and a new method refits the models.
        remove_unnecessary_outputs=False,
        # Commands that share a work folder would all write the same files.
        create_report=False,
    )
    progress = Progress(workflow)
    owners = {owner_in((workflow.name, *path)) for path, _ in steps_of(workflow)}
    if plugin == "MultiProc":
        if plugin_args:
            raise InputError("MultiProc takes no plugin_args here; give nprocs and mem_mb")
        runner: Any = LocalPlugin({**budget, "status_callback": progress})
    else:
        arguments = checked_arguments(plugin, plugin_args or {}, "plugin_args")
        runner = _SLURM_PLUGINS[plugin]({**arguments, "status_callback": progress})
    has_idle_processor = plugin == "MultiProc" and budget["n_procs"] > 1
    ahead = compiling_ahead(_modules_of(workflow) if has_idle_processor else ())
    with interrupts_noted(), claimed(work, owners), quiet_nipype(), ahead:
        # MultiProc collects garbage at every poll, which with all imports in view takes a core.
        gc.freeze()
        try:
            workflow.run(plugin=runner)
        except Exception as error:
            # Nipype ends by raising the first failure again.
            if not progress.failed or isinstance(error, OSError):
                raise
        finally:
            gc.unfreeze()
            runner.stop()
        raise_if_interrupted()
    if progress.failed:
        raise _summary(workflow, progress, crashes)
    return getattr(runner, "last_jobs", [])


def require_budget(
    workflow: Workflow, nprocs: int | None, mem_mb: int | None, plugin: str = "MultiProc"
) -> dict[str, float]:
    """Return MultiProc's limits; raise `InputError` if some step cannot fit, or cannot be sent."""
    if plugin == "MultiProc":
        processors = float(nprocs or available_cpus())
        memory_gb = mem_mb / 1024 if mem_mb else 0.9 * available_memory() / 2**30
    elif plugin not in _SLURM_PLUGINS:
        raise InputError(f"plugin must be MultiProc, SLURM or SLURMGraph, not {plugin!r}")
    elif shutil.which("sbatch") is None:
        raise InputError(
            f"sbatch is not on PATH; run the {plugin} plugin on a cluster's login node"
        )
    else:
        processors = nprocs or math.inf
        memory_gb = (mem_mb or math.inf) / 1024
    for path, node in sorted(steps_of(workflow), key=lambda step: -step[1].mem_gb):
        if node.mem_gb > memory_gb:
            raise InputError(
                f"{title(path)} needs about {node.mem_gb * 1024 + 1:.0f} MB but "
                f"{memory_gb * 1024:.0f} MB are allowed; raise --mem-mb or lower --omp-nthreads"
            )
        if node.n_procs > processors:
            raise InputError(f"{title(path)} has {node.n_procs} threads; raise --nprocs to that")
    return {"n_procs": nprocs or available_cpus(), "memory_gb": memory_gb}


def _modules_of(workflow: Workflow) -> set[Path]:
    """Return the files that define our steps in a workflow."""
    kinds = {type(node.interface) for _, node in steps_of(workflow)}
    ours = (kind for kind in kinds if kind.__module__.startswith("nipype_conn."))
    return {Path(inspect.getfile(kind)) for kind in ours}


def _require_own_outputs(workflow: Workflow) -> None:
    """Raise `InputError` if two parts of a workflow, such as clones, would write one file."""
    writers: dict[Path, tuple[str, ...]] = {}
    for path, node in steps_of(workflow):
        if isinstance(node.interface, Publish) and not node.interface.dataset:
            for output in node.interface.destinations.values():
                if (first := writers.setdefault(output.path, path)) != path:
                    raise InputError(
                        f"{title(first)} and {title(path)} would both write {output.path}; "
                        "give each its own output_prefix"
                    )


def _summary(workflow: Workflow, progress: Progress, crashes: Path) -> Exception:
    causes = {node_title(node): node.failure for node in progress.failed}
    failed = {tuple(node.fullname.split(".")) for node in progress.failed}
    scans = {scan_in((workflow.name, *path)) for path, _ in steps_of(workflow)}
    # A participant's own nodes, such as its report, are not a scan that succeeded.
    scans -= {scan[:-1] for scan in scans}
    spared = [s for s in scans if not any(s[: len(f)] == f for f in map(scan_in, failed))]
    if all(failure.by_input for failure in causes.values()) and not spared:
        return InputError("\n".join(dict.fromkeys(failure.cause for failure in causes.values())))
    lines = [f"{name} failed: {failure.cause}" for name, failure in causes.items()]
    return StepError("\n".join([*lines, f"Details are in {crashes}"]))


@contextmanager
def quiet_nipype() -> Iterator[None]:
    """Show Nipype's own log only at our debug level."""
    nipype_log = logging.getLogger("nipype")
    before = nipype_log.handlers, nipype_log.propagate
    wanted = log.handlers if log.isEnabledFor(logging.DEBUG) else []
    nipype_log.handlers = [*wanted, logging.NullHandler()]
    nipype_log.propagate = False
    try:
        yield
    finally:
        nipype_log.handlers, nipype_log.propagate = before
