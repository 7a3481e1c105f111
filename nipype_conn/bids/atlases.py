"""Resolve the atlases that the user names, by label or as files."""

import re
from dataclasses import dataclass
from pathlib import Path

from nipype_conn.bids.scans import Placed, Scan, atlas_label, only_closest
from nipype_conn.core import freesurfer
from nipype_conn.core.atlas import read_atlas, read_labels, table_beside
from nipype_conn.core.conventions import AtlasSpace
from nipype_conn.core.errors import InputError, listed
from nipype_conn.core.files import require_file
from nipype_conn.core.images import EXTENSIONS, Image, image_stem
from nipype_conn.core.tables import LabelTable

_FREESURFER = "aparcaseg"


@dataclass(frozen=True)
class Atlas:
    """A label image, and the space that it lies in."""

    label: str
    image: Path
    table: Path | None
    frame: Path | None = None  # the T1w whose registration aligns it
    in_mni: bool = False
    is_aparc_aseg: bool = False  # then its regions and their table are built in

    def read(self) -> tuple[Image, LabelTable]:
        """Return the regions, in their own space."""
        if self.is_aparc_aseg:
            return freesurfer.read_regions(self.image)
        return read_atlas(self.image, self.table)


def names_a_file(request: str) -> bool:
    """Tell an atlas given as a file from one given by label."""
    return request.endswith(EXTENSIONS) or "/" in request


def label_of_file(path: Path) -> str:
    """Return a loose atlas's label: its ``atlas-`` entity, or its name's letters and digits."""
    entity = re.search(r"(?:^|_)(?:atlas|seg)-([a-zA-Z0-9]+)", path.name)
    return entity[1] if entity else re.sub("[^a-zA-Z0-9]", "", image_stem(path)) or "custom"


def find_atlas(scan: Scan, request: str | None, space: AtlasSpace | None = None) -> Atlas:
    """Find an atlas by label, or as a file in that space; with no request, the scan's only one."""
    if request and names_a_file(request):
        return _loose_atlas(Path(request).absolute(), space)
    images = [image for image in scan.usable("dseg") if _label(image)]
    labels = sorted(set(map(_label, images)))
    home = scan.image.path.parents[1]
    if not labels:
        raise InputError(
            f"{home} has no atlas{f' {request!r}' if request else ''} in the space of "
            f"{scan.image.path.name}; add anat/*_atlas-<label>_dseg.nii.gz, or give "
            "--fs-subjects-dir, or --atlases FILE with --atlas-space"
        )
    # FreeSurfer's is there for the tissues as well, so it is the default only if it is alone.
    own = [label for label in labels if label != _FREESURFER] or labels
    if request is None and len(own) > 1:
        raise InputError(f"{home} has several atlases ({listed(labels)}); choose with --atlases")
    label = request.removeprefix("atlas-").replace("aparc+aseg", _FREESURFER) if request else own[0]
    found = only_closest([image for image in images if _label(image) == label], f"atlas {label}")
    if found is None:
        raise InputError(f"{home} has no atlas {label!r}; choose from {listed(labels, 20)}")
    if atlas_label(found.file):
        return Atlas(label, found.file.path, scan.table_of(found.file), found.frame)
    return Atlas(label, found.file.path, None, found.frame, is_aparc_aseg=True)


def _label(image: Placed) -> str:
    by_freesurfer = image.file.entities.get("desc") == _FREESURFER
    return atlas_label(image.file) or (_FREESURFER if by_freesurfer else "")


def _loose_atlas(path: Path, space: AtlasSpace | None) -> Atlas:
    require_file(path)
    # A template overlaps most brains well enough to give a plausible, wrong matrix.
    if space is None and re.search(r"^tpl-|space-MNI|MNI152", path.name):
        raise InputError(f"{path} is named as a template-space atlas; add --atlas-space MNI")
    table, brain = table_beside(path), path.with_name("brain.mgz")
    in_subjects_dir = space != "MNI" and path.suffix == ".mgz" and brain.exists()
    return Atlas(
        label_of_file(path),
        path,
        table,
        frame=brain if in_subjects_dir else None,
        in_mni=space == "MNI",
        is_aparc_aseg=table is None and freesurfer.is_aparc_aseg(read_labels(path).data),
    )
