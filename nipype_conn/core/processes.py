"""Commands and workers that end when the process that started them does, even by SIGKILL."""

import multiprocessing
import os
import signal
import subprocess
import threading
from collections.abc import Mapping
from pathlib import Path

# It leads a process group, and ends that group when the pipe from its parent closes.
_GUARD = ["/bin/sh", "-c", "read -r _; kill -s KILL -- -$$"]


def run_command(
    command: list[str], folder: Path | None = None, variables: Mapping[str, str] | None = None
) -> None:
    """Run a command, with no shell between; on failure raise what it printed last."""
    with subprocess.Popen(_GUARD, stdin=subprocess.PIPE, process_group=0) as guard:
        done = subprocess.run(
            command,
            env={**os.environ, **(variables or {})},
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
            process_group=guard.pid,
        )
    if done.returncode:
        complaint = " ".join(done.stderr.split())[-1000:]
        raise RuntimeError(f"{command[0]} ended with status {done.returncode}: {complaint}")


def end_with_parent() -> None:
    """Make a multiprocessing worker end with its parent, and on Ctrl-C, at once and silently."""
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
