"""Nipype's MultiProc, with workers that are quiet, safe to start and missed when they die."""

import logging
import multiprocessing
import signal
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from nipype.pipeline.plugins.multiproc import MultiProcPlugin, process_initializer

from nipype_conn.core.errors import log
from nipype_conn.workflows.progress import node_title

_DIED = "WorkerError: a process was killed, perhaps for want of memory; try fewer --nprocs\n"


class _Forward(logging.Handler):
    """Sends a step's progress to the main process. So short a write needs no lock."""

    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.INFO:
            self._pipe.send((Path.cwd().stat().st_ino, record.getMessage()[:200]))


def _start_worker(cwd: str, pipe: Connection) -> None:
    process_initializer(cwd)
    # Ctrl-C ends a worker at once and without a traceback, even inside a compiled kernel.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Warnings and failures return with the result, and the main process reports them.
    for logger in (logging.getLogger("nipype"), log):
        logger.handlers, logger.propagate = [logging.NullHandler()], False
    log.addHandler(_Forward(pipe))
    log.setLevel(logging.INFO)


class LocalPlugin(MultiProcPlugin):
    """MultiProc on a fork server: forking a process that has run threads can hang its child."""

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args={**plugin_args, "mp_context": "forkserver"})
        self.pool.shutdown()
        self._from_workers, self._to_main = multiprocessing.Pipe(duplex=False)
        self._submitted: dict[int, Any] = {}
        self._open_pool()

    def _open_pool(self) -> None:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["nipype_conn.interfaces"])
        self.pool: ProcessPoolExecutor = ProcessPoolExecutor(
            self.processors, context, initializer=_start_worker, initargs=(self._cwd, self._to_main)
        )

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        try:
            task = super()._submit_job(node, updatehash)
        except BrokenExecutor:
            self._open_pool()
            task = super()._submit_job(node, updatehash)
        self._task_obj[task].add_done_callback(partial(self._note_death, task))
        self._submitted[task] = node
        return task

    def _clear_task(self, taskid: int) -> None:
        self._submitted.pop(taskid, None)
        super()._clear_task(taskid)

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        while self._from_workers.poll():
            folder, message = self._from_workers.recv()
            for node in self._submitted.values():
                with suppress(OSError):
                    if Path(node.output_dir()).stat().st_ino == folder:
                        log.info(f"{node_title(node)}: {message}")
        super()._send_procs_to_workers(updatehash, graph)

    def _async_callback(self, args: Future[Any]) -> None:
        if not args.cancelled() and args.exception() is None:
            super()._async_callback(args)

    def _note_death(self, task: int, future: Future[Any]) -> None:
        """Report a task that will never answer, for which MultiProc would wait for ever."""
        if not future.cancelled() and (error := future.exception()):
            cause = _DIED if isinstance(error, BrokenExecutor) else f"{error!r}\n"
            self._taskresult[task] = {"result": None, "traceback": [cause], "taskid": task}
