"""Nipype's MultiProc, with workers that are quiet, safe to start and missed when they die."""

import logging
import multiprocessing
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import forkserver
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import networkx as nx
from nipype.pipeline.plugins.multiproc import MultiProcPlugin, process_initializer

from nipype_conn.core.errors import log
from nipype_conn.core.processes import end_with_parent, importing_alike, set_variables
from nipype_conn.execution.failure_isolation import IsolatesFailures
from nipype_conn.execution.failures import Failure, result_of
from nipype_conn.execution.interrupts import raise_if_interrupted
from nipype_conn.execution.outcomes import attempt
from nipype_conn.workflows.node_names import headline_of, node_title, owner_of
from nipype_conn.workflows.resources import expected_seconds

_DIED = Failure("a process was killed, perhaps for want of memory; try fewer --nprocs")
_LONGEST_WAIT_S = 1
_WAKE_UP = (None, "")  # a message from no folder


class _Forward(logging.Handler):
    """Sends a step's progress to the main process. So short a write needs no lock."""

    def __init__(self, pipe: Connection) -> None:
        super().__init__()
        self._pipe = pipe

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.INFO:
            self._pipe.send((Path.cwd().stat().st_ino, record.getMessage()[:200]))


def _start_worker(cwd: str, pipe: Connection, variables: dict[str, str | None]) -> None:
    set_variables(variables)
    process_initializer(cwd)
    end_with_parent()
    # Warnings and failures return with the result, and the main process reports them.
    for logger in (logging.getLogger("nipype"), log):
        logger.handlers = [logging.NullHandler()]
        logger.propagate = False
    log.addHandler(_Forward(pipe))
    log.setLevel(logging.INFO)


class LocalPlugin(IsolatesFailures, MultiProcPlugin):
    """MultiProc on a fork server: forking a process that has run threads can hang its child.

    Each worker is a pool of its own, since a pool that loses one worker fails all its tasks.
    """

    def __init__(self, plugin_args: dict[str, Any]) -> None:
        with importing_alike():
            super().__init__(plugin_args={**plugin_args, "mp_context": "forkserver"})
        self.pool.shutdown()
        self._from_workers, self._to_main = multiprocessing.Pipe(duplex=False)
        self._workers: list[ProcessPoolExecutor] = []
        self._urgent: set[Any] | None = None
        self._idle: list[ProcessPoolExecutor] = []
        self._busy: dict[int, tuple[Any, ProcessPoolExecutor, Future[Failure | None]]] = {}

    def stop(self) -> None:
        """End the workers, even in the middle of a step."""
        for worker in self._workers:
            for process in (worker._processes or {}).values():
                process.kill()
            worker.shutdown(cancel_futures=True)

    def _new_worker(self) -> ProcessPoolExecutor:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "nipype_conn.execution.preloaded"])
        with importing_alike() as variables:
            forkserver.ensure_running()
        given = self._cwd, self._to_main, variables
        worker = ProcessPoolExecutor(1, context, initializer=_start_worker, initargs=given)
        self._workers.append(worker)
        return worker

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        raise_if_interrupted()
        self._status_callback(node, "submitted")
        self._taskid += 1
        while self._idle:
            with suppress(BrokenExecutor):
                return self._start(node, self._idle.pop())
        return self._start(node, self._new_worker())

    def _start(self, node: Any, worker: ProcessPoolExecutor) -> int:
        future = worker.submit(attempt, node)
        future.add_done_callback(lambda _: self._to_main.send(_WAKE_UP))
        self._busy[self._taskid] = node, worker, future
        return int(self._taskid)

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        raise_if_interrupted()
        future = self._busy[taskid][2]
        if not future.done():
            return None
        if error := future.exception():
            return result_of(_DIED if isinstance(error, BrokenExecutor) else Failure.of(error))
        return result_of(future.result())

    def _clear_task(self, taskid: int) -> None:
        self._idle.append(self._busy.pop(taskid)[1])

    def _sort_jobs(self, jobids: Any, scheduler: str | None = None) -> list[int]:
        """Finish one participant before the next, so that results arrive as the run goes on.

        While a step towards a participant's headline is ready, their other steps wait: small ones
        would keep taking the processors that it needs all at once. Of the rest, the slowest go
        last.
        """
        nodes = {jobid: self.procs[jobid] for jobid in jobids}
        urgent = self._urgent or set()
        hurried = {owner_of(node) for node in nodes.values() if node in urgent}
        allowed = [
            jobid
            for jobid, node in nodes.items()
            if node in urgent or owner_of(node) not in hurried
        ]

        def place(jobid: int) -> tuple[str, float]:
            node = nodes[jobid]
            return owner_of(node), 0 if node in urgent else expected_seconds(node)

        return sorted(allowed, key=place)

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        if self._urgent is None:
            headlines = list(filter(headline_of, graph))
            self._urgent = set(headlines).union(*(nx.ancestors(graph, node) for node in headlines))
        begun = self.proc_done.sum()
        while self._from_workers.poll():
            folder, message = self._from_workers.recv()
            for node, _, _ in self._busy.values():
                with suppress(OSError):
                    if Path(node.output_dir()).stat().st_ino == folder:
                        log.info(f"{node_title(node)}: {message}")
        super()._send_procs_to_workers(updatehash, graph)
        ended = any(future.done() for *_, future in self._busy.values())
        if self.proc_done.sum() == begun and not ended:
            # Polling would take a tenth of a core from the steps.
            self._from_workers.poll(_LONGEST_WAIT_S)
