"""What the fork server imports once, so that no worker has to."""

from contextlib import suppress
from importlib import import_module

_SLOW_TO_IMPORT = (
    "nipype_conn.core.kernels",
    "scipy.ndimage",
    "scipy.sparse.csgraph",
    "scipy.stats",
    "pandas",
    "matplotlib.figure",
)

# The step that needs one will report what is wrong with it.
with suppress(Exception):
    for name in _SLOW_TO_IMPORT:
        import_module(name)
    # Numba imports most of itself only when it loads its first kernel.
    import_module("numba.core.registry").cpu_target.target_context.refresh()
