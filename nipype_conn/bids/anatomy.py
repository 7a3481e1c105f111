"""Choose the best source of tissue classes that a scan has."""

from pathlib import Path

from nipype_conn.bids.index import BidsFile
from nipype_conn.bids.scans import Scan, atlas_label
from nipype_conn.core.atlas import read_atlas
from nipype_conn.core.errors import log
from nipype_conn.models import tissues

_FREESURFER_DESCS = ("aparcaseg", "aseg")


def tissue_source(scan: Scan) -> tuple[dict[str, Path], bool]:
    """Return the inputs for `SegmentTissues`, and whether it needs the tensor as well."""
    segmentations = [file for file in scan.aligned("dseg") if not atlas_label(file)]
    found = (
        _segmentation(scan, segmentations, (None, "tissue", "tissues"))
        or _probability_maps(scan)
        or _segmentation(scan, segmentations, _FREESURFER_DESCS)
    )
    if found:
        return found
    desc = scan.image.entities.get("desc")
    # A raw T1w lies where the head was at another moment.
    t1ws = [file for file in scan.aligned("T1w") if desc and file.entities.get("desc") == "preproc"]
    return ({"t1w_file": t1ws[0].path} if t1ws else {}), True


def _segmentation(
    scan: Scan, files: list[BidsFile], descs: tuple[str | None, ...]
) -> tuple[dict[str, Path], bool] | None:
    for file in (file for file in files if file.entities.get("desc") in descs):
        table_file = scan.table_of(file)
        image, table = read_atlas(file.path, table_file)
        if table_file and tissues.WHITE in map(tissues.tissue_named, table.names):
            return {"dseg_file": file.path, "dseg_table_file": table_file}, False
        if tissues.looks_like_freesurfer(image.data):
            return {"dseg_file": file.path}, False
        if image.data.max() == 3:
            return {"dseg_file": file.path}, True
        log.warning(f"{file.path} has no label known as white matter; it is not used for tissues")
    return None


def _probability_maps(scan: Scan) -> tuple[dict[str, Path], bool] | None:
    maps: dict[str, Path] = {}
    for file in scan.aligned("probseg"):
        tissue = file.entities.get("label", "").lower()
        if tissue in ("gm", "wm", "csf"):
            maps.setdefault(f"{tissue}_probseg_file", file.path)
    return (maps, False) if maps.keys() >= {"gm_probseg_file", "wm_probseg_file"} else None
