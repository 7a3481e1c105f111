"""The files of one participant, with their entities.

Entities come from file names alone, never from the folders above the dataset, and no other
participant's folder is opened.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from nipype_conn.core.errors import InputError, listed

_NAME = re.compile(r"((?:[a-zA-Z0-9]+-[a-zA-Z0-9+]+_)*)([a-zA-Z0-9]+)(\.[a-z.]+)")


@dataclass(frozen=True)
class BidsFile:
    """A file whose name follows the BIDS pattern."""

    path: Path
    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def parse(cls, path: Path) -> "BidsFile | None":
        """Split a name into its parts; None if it is no BIDS name."""
        parts = _NAME.fullmatch(path.name)
        if parts is None:
            return None
        entities = dict(pair.split("-") for pair in parts[1].split("_")[:-1])
        return cls(path, entities, parts[2], parts[3])


def participants_in(root: Path) -> list[str]:
    """List a dataset's participant labels, without ``sub-``."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder; give the root of a BIDS dataset")
    labels = sorted(path.name.removeprefix("sub-") for path in root.glob("sub-*") if path.is_dir())
    if not labels:
        raise InputError(f"{root} has no sub-* folder; give the root of a BIDS dataset")
    return labels


def participant_files(root: Path, participant: str) -> list[BidsFile]:
    """Index a participant's diffusion and anatomical files, and those they may inherit."""
    home = root / f"sub-{participant}"
    if not (participant.isalnum() and home.is_dir()):
        raise InputError(
            f"{root} has no participant {participant!r}; "
            f"choose from {listed(participants_in(root), 20)}"
        )
    levels = [home, *sorted(home.glob("ses-*"))]
    folders = [level / kind for level in levels for kind in ("dwi", "anat")]
    paths: Iterable[Path] = (
        path for folder in (root, *levels, *folders) for path in sorted(folder.glob("*.*"))
    )
    return [file for file in map(BidsFile.parse, paths) if file is not None]


def inherited(
    files: list[BidsFile], owner: BidsFile, extensions: Iterable[str], same: Iterable[str] = ()
) -> Path | None:
    """Find the nearest file that applies to `owner` by BIDS inheritance.

    The entities in `same` must be equal, where inheritance would let them be left out.
    """
    candidates = [
        file
        for extension in extensions
        for file in files
        if (file.suffix, file.extension) == (owner.suffix, extension)
        and file.path.parent in owner.path.parents
        and file.entities.items() <= owner.entities.items()
        and all(file.entities.get(key) == owner.entities.get(key) for key in same)
    ]
    nearest = max(candidates, key=lambda f: (len(f.path.parts), len(f.entities)), default=None)
    return nearest.path if nearest else None
