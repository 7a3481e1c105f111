"""Resolve the atlases that the user names, by label or as files."""

import re
from dataclasses import dataclass
from pathlib import Path

from nipype_conn.bids.scans import Scan, atlas_label, only_closest
from nipype_conn.core.atlas import table_beside
from nipype_conn.core.errors import InputError, listed
from nipype_conn.core.files import require_file
from nipype_conn.core.images import EXTENSIONS, image_stem


@dataclass(frozen=True)
class Atlas:
    """A label image in a scan's space."""

    label: str
    image: Path
    table: Path | None


def names_a_file(request: str) -> bool:
    """Tell an atlas given as a file from one given by label."""
    return request.endswith(EXTENSIONS) or "/" in request


def label_of_file(path: Path) -> str:
    """Return a loose atlas's label: its ``atlas-`` entity, or its name's letters and digits."""
    entity = re.search(r"(?:^|_)(?:atlas|seg)-([a-zA-Z0-9]+)", path.name)
    return entity[1] if entity else re.sub("[^a-zA-Z0-9]", "", image_stem(path)) or "custom"


def find_atlas(scan: Scan, request: str | None) -> Atlas:
    """Find an atlas by label or file; with no request, the only one that the scan has."""
    if request and names_a_file(request):
        return _loose_atlas(Path(request).absolute())
    images = [file for file in scan.aligned("dseg") if atlas_label(file)]
    labels = sorted({atlas_label(file) or "" for file in images})
    home = scan.root / scan.folder.parts[0]
    if not labels:
        raise InputError(
            f"{home} has no atlas{f' {request!r}' if request else ''} in the space of "
            f"{scan.image.path.name}; add anat/*_atlas-<label>_dseg.nii.gz or give --atlases FILE"
        )
    if request is None and len(labels) > 1:
        raise InputError(f"{home} has several atlases ({listed(labels)}); choose with --atlases")
    label = request.removeprefix("atlas-") if request else labels[0]
    image = only_closest([file for file in images if atlas_label(file) == label], f"atlas {label}")
    if image is None:
        raise InputError(f"{home} has no atlas {label!r}; choose from {listed(labels, 20)}")
    return Atlas(label, image.path, scan.table_of(image))


def _loose_atlas(path: Path) -> Atlas:
    require_file(path)
    # A template overlaps most brains well enough to give a plausible, wrong matrix.
    if re.search(r"^tpl-|space-MNI|MNI152", path.name):
        raise InputError(
            f"{path} is named as a template-space atlas; register it to the scan first"
        )
    return Atlas(label_of_file(path), path, table_beside(path))
