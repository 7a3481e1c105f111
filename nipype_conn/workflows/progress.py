"""Turn Nipype's status calls into a few readable log lines."""

import re
import time
from typing import Any

import networkx as nx
from nipype import IdentityInterface, Workflow

from nipype_conn.core.errors import log
from nipype_conn.interfaces.publish import Publish


def steps_of(workflow: Workflow, above: tuple[str, ...] = ()) -> list[tuple[tuple[str, ...], Any]]:
    """List a workflow's working nodes in running order, each with the names that lead to it."""
    found = []
    for node in nx.topological_sort(workflow._graph):
        name = node.name
        if isinstance(node, Workflow):
            found += steps_of(node, (*above, name))
        elif not isinstance(node.interface, IdentityInterface):
            found.append(((*above, name), node))
    return found


def title(path: tuple[str, ...]) -> str:
    """Name a step for people: ``sub-01_run-2: fod response``."""
    scans = [name for name in path if name.startswith("sub-")]
    words = " ".join(name.replace("_", " ") for name in path if name not in scans)
    return f"{scans[-1]}: {words}" if scans else words


class Progress:
    """Nipype's ``status_callback``. Remembers the nodes that failed."""

    def __init__(self, workflow: Workflow) -> None:
        self._total = sum(not isinstance(node.interface, Publish) for _, node in steps_of(workflow))
        self._started: dict[str, float] = {}
        self._finished = 0
        self.failed: list[Any] = []

    def __call__(self, node: Any, status: str) -> None:
        """Log one event."""
        name = node_title(node)
        if status == "exception":
            self.failed.append(node)
            self._report(name, "FAILED")
        elif isinstance(node.interface, Publish):
            return
        elif status == "start":
            self._started[node.itername] = time.monotonic()
            log.info(f"{name} ...", extra={"started": name})
        else:
            self._finished += 1
            start = self._started.get(node.itername)
            self._report(name, f"done in {time.monotonic() - start:.1f} s" if start else "cached")
            scan = name.rpartition(": ")[0]
            for warning in getattr(node.result.runtime, "warnings", ()):
                log.warning(warning, extra={"scan": scan})

    def _report(self, name: str, outcome: str) -> None:
        count = f"{self._finished:{len(str(self._total))}}/{self._total}"
        log.info(f"[{count}] {name} {outcome}", extra={"ended": name})


def node_title(node: Any) -> str:
    """Name a node of a running workflow."""
    return title(tuple(node.fullname.split(".")[1:]))


def failure(node: Any) -> tuple[str, bool]:
    """Return why a node failed, in a line, and whether it was the user's input."""
    lines = "".join(getattr(node, "_traceback", None) or ["unknown cause"]).strip().splitlines()
    raised = [re.match(r"\s*(?:\w+\.)*(\w*(?:Error|Exception)): (.+)", line) for line in lines]
    last = next((match for match in reversed(raised) if match), None)
    if last is None:
        return lines[-1].strip(), False
    return (last[2], True) if last[1] == "InputError" else (f"{last[1]}: {last[2]}", False)
