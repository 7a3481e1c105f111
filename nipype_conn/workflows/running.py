"""Run a workflow on this computer, within a budget of processors and memory."""

import gc
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nipype import Workflow
from nipype.utils.profiler import get_system_total_memory_gb

from nipype_conn.core.errors import InputError, StepError, log
from nipype_conn.core.threads import available_cpus
from nipype_conn.workflows.plugin import LocalPlugin
from nipype_conn.workflows.progress import Progress, failure, node_title, steps_of, title


def run_workflow(
    workflow: Workflow,
    *,
    work_dir: Path | str,
    nprocs: int | None = None,
    mem_mb: int | None = None,
    crash_dir: Path | str | None = None,
    stop_on_first_crash: bool = False,
) -> None:
    """Run a workflow under MultiProc, reporting progress to the ``nipype_conn`` logger.

    Workers import the calling script, so call this under ``if __name__ == "__main__":``.

    Parameters
    ----------
    work_dir
        Nipype's cache.
    nprocs, mem_mb
        What all running steps may use together. By default, every processor and 90% of memory.
    crash_dir
        Where the details of a failed step go. By default, `work_dir`.

    Raises
    ------
    InputError
        If the budget is too small for a step, or inputs proved wrong for every participant.
    StepError
        If steps failed otherwise. Steps that do not depend on them have run.
    """
    nprocs = nprocs or available_cpus()
    memory_gb = require_budget(workflow, nprocs, mem_mb)
    crashes = Path(crash_dir or work_dir).absolute()
    workflow.base_dir = str(Path(work_dir).absolute())
    workflow.config["execution"].update(
        crashdump_dir=str(crashes),
        crashfile_format="txt",
        stop_on_first_crash=stop_on_first_crash,
        poll_sleep_duration=0.05,
        # Otherwise a node's hash depends on who uses it, and a new method refits the models.
        remove_unnecessary_outputs=False,
    )
    progress = Progress(workflow)
    plugin = LocalPlugin({"n_procs": nprocs, "memory_gb": memory_gb, "status_callback": progress})
    # MultiProc collects garbage at every poll, which with all imports in view takes a whole core.
    gc.freeze()
    try:
        with quiet_nipype():
            workflow.run(plugin=plugin)
    except Exception:
        if not progress.failed:
            raise
    finally:
        gc.unfreeze()
        plugin.pool.shutdown(cancel_futures=True)
    if progress.failed:
        raise _summary(workflow, progress, crashes)


def require_budget(workflow: Workflow, nprocs: int, mem_mb: int | None) -> float:
    """Return the memory budget in GB; raise `InputError` if some step cannot fit."""
    memory_gb = mem_mb / 1024 if mem_mb else 0.9 * get_system_total_memory_gb()
    for path, node in sorted(steps_of(workflow), key=lambda step: -step[1].mem_gb):
        if node.mem_gb > memory_gb:
            raise InputError(
                f"{title(path)} needs about {node.mem_gb * 1024 + 1:.0f} MB but "
                f"{memory_gb * 1024:.0f} MB are allowed; raise --mem-mb or lower --omp-nthreads"
            )
        if node.n_procs > nprocs:
            raise InputError(f"{title(path)} has {node.n_procs} threads; raise --nprocs to that")
    return memory_gb


def _summary(workflow: Workflow, progress: Progress, crashes: Path) -> Exception:
    causes = {node_title(node): failure(node) for node in progress.failed}
    participants = {path[0] for path, _ in steps_of(workflow) if path[0].startswith("sub-")}
    spared = participants - {node.fullname.split(".")[1] for node in progress.failed}
    if all(by_input for _, by_input in causes.values()) and not spared:
        return InputError("\n".join(dict.fromkeys(cause for cause, _ in causes.values())))
    lines = [f"{name} failed: {cause}" for name, (cause, _) in causes.items()]
    return StepError("\n".join([*lines, f"Details are in {crashes}"]))


@contextmanager
def quiet_nipype() -> Iterator[None]:
    """Show Nipype's own log only at our debug level."""
    nipype_log = logging.getLogger("nipype")
    before = nipype_log.handlers, nipype_log.propagate
    wanted = log.handlers if log.isEnabledFor(logging.DEBUG) else []
    nipype_log.handlers, nipype_log.propagate = [*wanted, logging.NullHandler()], False
    try:
        yield
    finally:
        nipype_log.handlers, nipype_log.propagate = before
