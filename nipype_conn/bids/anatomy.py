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
    t1w = aligned_t1w(scan)
    return ({"t1w_file": t1w} if t1w else {}), True


def aligned_t1w(scan: Scan) -> Path | None:
    """Return the preprocessed T1w of a preprocessed scan; raw ones lie wherever the head was."""
    images = [file for file in scan.aligned("T1w") if file.entities.get("desc") == "preproc"]
    return images[0].path if images and "desc" in scan.image.entities else None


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
