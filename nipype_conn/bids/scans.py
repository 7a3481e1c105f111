"""Find a participant's scans, and the masks, tissue maps and atlases that go with each."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from nipype_conn.bids.index import BidsFile, inherited, participant_files
from nipype_conn.core.atlas import TABLE_EXTENSIONS
from nipype_conn.core.errors import InputError, listed
from nipype_conn.core.images import EXTENSIONS

# These say what an image shows, not which scan it belongs to.
_CONTENT = frozenset({"atlas", "seg", "desc", "label", "res", "space"})


@dataclass(frozen=True)
class Scan:
    """A diffusion scan, and the files of its participant."""

    root: Path
    image: BidsFile
    files: list[BidsFile]

    @property
    def name(self) -> str:
        """The scan's entities except ``desc``: the start of every output's name."""
        pairs = self.image.entities.items()
        return "_".join(f"{key}-{value}" for key, value in pairs if key != "desc")

    @property
    def folder(self) -> Path:
        """The scan's folder, relative to the dataset."""
        return self.image.path.parent.relative_to(self.root)

    def dwi_files(self) -> dict[str, Path]:
        """Return ``dwi_file``, ``bval_file`` and ``bvec_file``."""
        found = {"dwi_file": self.image.path}
        for kind in ("bval", "bvec"):
            # Preprocessing rotates gradients, so the raw scan's are not the preprocessed one's.
            same = ("space", "desc") if kind == "bvec" else ()
            path = inherited(self.files, self.image, [f".{kind}"], same)
            if path is None:
                raise InputError(f"{self.image.path} has no .{kind} file; put one beside it")
            found[f"{kind}_file"] = path
        return found

    def mask_file(self) -> Path | None:
        """Return the brain mask in the scan's folder, if there is one."""
        masks = [
            file
            for file in self.aligned("mask")
            if file.path.parent == self.image.path.parent
            and file.entities.get("desc", "brain") == "brain"
            and file.entities.get("res") == self.image.entities.get("res")
            and file.entities.keys().isdisjoint({"label", "atlas", "seg"})
        ]
        mask = only_closest(masks, "brain masks")
        return mask.path if mask else None

    def aligned(self, suffix: str) -> list[BidsFile]:
        """List the images with this suffix in the scan's space, closest to the scan first."""
        images = [f for f in self.files if f.suffix == suffix and f.extension in EXTENSIONS]
        return sorted(filter(self._is_aligned, images), key=_closeness, reverse=True)

    def table_of(self, labels: BidsFile) -> Path | None:
        """Return the label table of a ``dseg`` image, if there is one."""
        same = ("atlas", "seg") if atlas_label(labels) else ("atlas", "seg", "desc")
        return inherited(self.files, labels, TABLE_EXTENSIONS, same)

    def _is_aligned(self, file: BidsFile) -> bool:
        ours, theirs = self.image.entities, file.entities
        if file.path.parent.name == "anat":
            # Here run and acq describe the anatomical scan, and no space means its own.
            keys, spaces = {"sub", "ses"} & theirs.keys(), {ours.get("space")}
            spaces |= {None} if "T1w" in spaces else set()
        else:
            keys, spaces = theirs.keys() - _CONTENT, {ours.get("space")}
        return (
            "sub" in theirs
            and theirs.get("space") in spaces
            and all(theirs[key] == ours.get(key) for key in keys)
        )


def atlas_label(file: BidsFile) -> str | None:
    """Return the name of the atlas that a ``dseg`` image holds, if it holds one."""
    return file.entities.get("atlas") or file.entities.get("seg")


def only_closest(files: list[BidsFile], what: str) -> BidsFile | None:
    """Return the first of files listed by `Scan.aligned`, unless the second is as close."""
    if len(files) > 1 and _closeness(files[0]) == _closeness(files[1]):
        raise InputError(
            f"{files[0].path} and {files[1].path.name} are both {what} for one scan; keep one"
        )
    return files[0] if files else None


def _closeness(file: BidsFile) -> tuple[bool, bool, int]:
    in_dwi = file.path.parent.name == "dwi"
    return "ses" in file.entities, in_dwi, len(file.entities.keys() - _CONTENT) if in_dwi else 0


def find_scans(root: Path, participant: str, sessions: Sequence[str] = ()) -> list[Scan]:
    """List a participant's scans, one per session and run; of two versions, the preprocessed."""
    participant = participant.removeprefix("sub-")
    files = participant_files(root, participant)
    versions: dict[str, list[Scan]] = {}
    for file in files:
        is_scan = file.suffix == "dwi" and file.extension in EXTENSIONS
        if is_scan and file.path.parent.name == "dwi" and file.entities.get("part") != "phase":
            _require_place(root, file)
            scan = Scan(root, file, files)
            versions.setdefault(scan.name, []).append(scan)
    if not versions:
        raise InputError(
            f"{root / f'sub-{participant}'} has no dwi/*_dwi.nii[.gz]; "
            "choose other participants with --participant-label"
        )
    wanted = {session.removeprefix("ses-") for session in sessions}
    chosen = [_preferred(scans) for scans in versions.values()]
    return [scan for scan in chosen if not wanted or scan.image.entities.get("ses") in wanted]


def _require_place(root: Path, file: BidsFile) -> None:
    named = [f"{key}-{file.entities[key]}" for key in ("sub", "ses") if key in file.entities]
    if file.path.parent != root.joinpath(*named, "dwi"):
        raise InputError(f"{file.path} is named for another participant or session; rename it")


def _preferred(versions: list[Scan]) -> Scan:
    best = [scan for scan in versions if scan.image.entities.get("desc") == "preproc"] or versions
    if len(best) > 1:
        raise InputError(
            f"{best[0].image.path.parent} has several versions of one scan "
            f"({listed(scan.image.path.name for scan in best)}); keep one as desc-preproc"
        )
    return best[0]
