"""A place for Numba's, Matplotlib's and PoCL's caches where there is no home, as in a container."""

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def cache_home() -> Path:
    """Return the folder for this user's caches, which may not exist or be writable."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111


def ensure_writable_caches() -> None:
    """Point the libraries at a temporary folder of this user's, if their own cannot be written."""
    usual = cache_home()
    if usual.is_absolute() and _can_be_written(usual):
        return
    # With no temporary folder either, the libraries have their own words for it.
    with suppress(OSError):
        folder = _private_folder()
        os.environ["XDG_CACHE_HOME"] = str(folder)
        os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))


def _can_be_written(folder: Path) -> bool:
    existing = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    return existing.is_dir() and os.access(existing, os.W_OK)


def _private_folder() -> Path:
    folder = Path(tempfile.gettempdir(), f"nipype-conn-{os.getuid()}")
    with suppress(FileExistsError):
        folder.mkdir(mode=0o700)
    found = folder.lstat()
    # Numba runs what it finds in its cache, so a folder that another user made would not do.
    if found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o022:
        return folder
    return Path(tempfile.mkdtemp(prefix="nipype-conn-"))
