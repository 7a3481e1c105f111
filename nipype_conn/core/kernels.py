"""Numba's ``njit``, with a disk cache that edits and other processors cannot confuse.

Numba looks only at the date of a kernel's own file, so it misses a change to what the kernel
inlines. And it numbers its cache files through one index, so two computers that compile at once
can leave one's code under the other's entry.
"""

import fcntl
import hashlib
import inspect
import os
import pickle
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Any

import numba
from llvmlite import binding as llvm
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps

from nipype_conn.core.atomic import replacing
from nipype_conn.core.package import source_digest
from nipype_conn.core.processors import PORTABLE, best_level

_MOST_WAIT_S = 120  # for another process, which may have been suspended


def _aim_at_portable_level() -> None:
    features = [name for name, present in llvm.get_host_cpu_features().items() if present]
    if level := best_level(features):
        os.environ.update(NUMBA_CPU_NAME=level, NUMBA_CPU_FEATURES="")
        numba.config.reload_config()


if os.environ.get(PORTABLE) == "1" and "NUMBA_CPU_NAME" not in os.environ:
    _aim_at_portable_level()


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function on first use, without the GIL; `options` are those of ``njit``."""

    def compiled(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
        if not numba.config.DISABLE_JIT:
            dispatcher._cache = FunctionCache(function)
            folder = Path(dispatcher._cache.cache_path)
            files = dispatcher._cache._cache_file = _KeyedFiles(folder, function)
            dispatcher.compile = files.taking_turns(dispatcher.compile)
        return dispatcher

    return compiled


# For a kernel's innermost loops: counting references to arrays would cost more than the arithmetic.
# Such code cannot allocate.
LEAN = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "nsz", "arcp"}}
_HELPER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **LEAN}
# What such kernels call: as part of the caller, or, where calls are rare, compiled only once.
inlined: Any = numba.njit(forceinline=True, **_HELPER)
outlined: Any = numba.njit(**_HELPER)


class _KeyedFiles:
    """Stands in for Numba's index: a file's name says all that its code depends on."""

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        source = Path(inspect.getfile(function))
        self._folder = folder
        # Numba passes over the package's own folder if it is read-only, as in an image.
        self._installed = [] if numba.config.CACHE_DIR else [source.parent / "__pycache__"]
        self._held = ExitStack()
        self._name = f"{source.stem}.{function.__name__}"
        self._current = f"{self._name}.{source_digest(source)[:16]}"

    def taking_turns(self, compile_for: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Wrap Numba's compiling, so that the lock which `load` may take is released after it."""

        def compile_in_turn(signature: Any) -> Any:
            with global_compiler_lock, ExitStack() as self._held:
                return compile_for(signature)

        return compile_in_turn

    def load(self, key: object) -> Any:
        """Return the code. If another process is compiling it, wait for that."""
        if (code := self._read(key)) is not None:
            return code
        # Where locks do not work, both compile.
        with suppress(OSError):
            _lock(self._held.enter_context(self._path(key).with_suffix(".lock").open("a")))
        return self._read(key)

    def _read(self, key: object) -> Any:
        path = self._path(key)
        for folder in (self._folder, *self._installed):
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                return pickle.loads((folder / path.name).read_bytes())
        return None

    def save(self, key: object, code: Any) -> None:
        # A full disk costs only the next run's compiling.
        with suppress(OSError):
            with replacing(self._path(key)) as partial:
                partial.write_bytes(dumps(code))
            for path in self._folder.glob(f"{self._name}.*.*.*"):
                if path.suffix in (".nbc", ".lock") and not path.name.startswith(self._current):
                    path.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        """Name the code for Numba's key: argument types, processor and bytecode."""
        target = hashlib.sha256(repr((key, numba.__version__, sys.version)).encode())
        return self._folder / f"{self._current}.{target.hexdigest()[:24]}.nbc"


def _lock(stream: IO[str]) -> None:
    deadline = time.monotonic() + _MOST_WAIT_S
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            return fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        time.sleep(0.05)
    return None
