"""Tissues: three classes on a scan's grid, and the five-tissue-type (5TT) image."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from nipype_conn.anatomy import five_tissues, lesions, tissues
from nipype_conn.anatomy.five_tissues import NUCLEI, read_five_tissues
from nipype_conn.anatomy.region_names import deep_nuclei
from nipype_conn.anatomy.t1w import partial_volumes, segment_t1w
from nipype_conn.api.door import (
    ImageLike,
    PathLike,
    as_image,
    optional_source,
    public,
    source_of,
    thread_count,
)
from nipype_conn.api.heads import adult_warp, is_adult, read_t1w, stripped_brain
from nipype_conn.api.lesion_masks import optional_lesion
from nipype_conn.core.errors import CHECKED, InputError, log
from nipype_conn.core.grid import Grid, Image
from nipype_conn.core.records import Facts
from nipype_conn.io.images import (
    ImageSource,
    read_fod,
    read_header,
    read_own_mask,
    read_tensors,
    read_volume,
)
from nipype_conn.io.label_images import read_labelled
from nipype_conn.models.tissue_classes import CSF, WHITE, from_fods, from_tensors


class Anatomy(NamedTuple):
    """The sources of tissues, the best first. Each is aligned with the scan, on any grid."""

    five_tissues: ImageSource | None = None
    labels: ImageSource | None = None
    table: Path | None = None
    grey: ImageSource | None = None
    white: ImageSource | None = None
    csf: ImageSource | None = None
    t1w: ImageSource | None = None
    segmented: ImageSource | None = None  # that T1w's 5TT image, if it is already made
    lesion: Image | None = None  # which overrides them all


@public()
def segment_tissues(
    t1w: ImageLike,
    *,
    mask: ImageLike | None = None,
    nuclei: ImageLike | None = None,
    nuclei_table: PathLike | None = None,
    lesion: ImageLike | None = None,
    threads: int | None = None,
) -> nib.Nifti1Image:
    """Make the image for anatomically constrained tractography from a T1-weighted image.

    Parameters
    ----------
    t1w : image or path, (x, y, z)
        With or without its skull. For tracking it must be aligned with the scan: see
        `register_t1w`.
    mask : image or path, (x, y, z), optional
        Where the result may lie, on any grid, such as ``scan.mask``. An adult's brain is found
        without one; any other needs it, unless the image is 0 around the brain.
    nuclei, nuclei_table : image or path, and path, optional
        FreeSurfer's aseg, or an atlas with nuclei and its table, in place of our estimate.
    lesion : image or path, (x, y, z), optional
        Aligned with the T1w, on any grid. It becomes the fifth tissue, and enters no estimate.
    threads : int, optional
        By default all.

    Returns
    -------
    image, (x, y, z, 5)
        Partial volumes of cortex, deep grey matter, white matter, CSF and lesions, as in MRtrix3,
        on the T1w's grid.

    References
    ----------
    Smith RE, Tournier J-D, Calamante F, Connelly A (2012). NeuroImage 62, 1924.
    doi:10.1016/j.neuroimage.2012.06.005

    Van Leemput K, Maes F, Vandermeulen D, Suetens P (1999). IEEE Trans Med Imaging 18, 897.
    doi:10.1109/42.811270
    """
    source = source_of(t1w, "the T1w")
    image = read_t1w(source)
    brain = None if mask is None else read_own_mask(source_of(mask, "the mask"))
    unsound = optional_lesion(lesion, brain or Image(image.data > 0, image.grid))
    (five, box), findings = t1w_tissues(image, brain, source, thread_count(threads), unsound)
    table = Path(nuclei_table) if nuclei_table else None
    if inside := _nuclei(optional_source(nuclei, "the nuclei"), table):
        five_tissues.mark_nuclei(five, box.average(*inside))
        findings["Nuclei"] = "labels"
    if unsound:
        five_tissues.mark_lesion(five, lesions.share_of(unsound, box))
    return as_image(image.grid.padded(five, box), image.grid, findings)


def t1w_tissues(
    t1w: Image, brain: Image | None, name: object, threads: int, lesion: Image | None = None
) -> tuple[Image, Facts]:
    """Return a T1w's 5TT image, on the part of its grid around the brain and within any mask."""
    from nipype_conn.anatomy.head import segment_head

    findings: Facts = {"Nuclei": "nothing", "VoxelSize": t1w.grid.voxel_sizes.round(3).tolist()}
    if warp := adult_warp(t1w, brain, threads, lesion=lesion):
        (five, grid), contrast = segment_head(t1w, warp, lesion)
        findings |= {"Nuclei": "template", "Contrast": round(contrast, 3)}
        if contrast < tissues.LEAST_CONTRAST:
            log.warning(
                f"{name} has too little contrast between grey and white matter, so its tissues "
                "are doubtful; give another T1w, or FreeSurfer's labels",
                extra=CHECKED,
            )
        if brain:
            five *= grid.sample(*brain)[..., None] > 0
        return Image(five, grid), findings
    brain = brain or Image(stripped_brain(t1w, name), t1w.grid)
    if is_adult(brain):
        log.warning(
            f"the adult template does not fit {name}, so its tissues go by intensity alone, and "
            "roughly; check that it is T1-weighted, and that its header says which way is up"
        )
    grid = _around_brain(t1w.grid, brain)
    inside = grid.sample(*brain) > 0
    unsound = inside & lesions.mostly(lesion, grid)
    fluid, grey, white = partial_volumes(grid.average(*t1w), inside & ~unsound)
    return Image(five_tissues.from_fractions(fluid, grey, white + unsound), grid), findings


@public()
def classify_tissues(
    mask: ImageLike,
    *,
    five_tissues: ImageLike | None = None,
    labels: ImageLike | None = None,
    table: PathLike | None = None,
    probabilities: Sequence[ImageLike] = (),
    t1w: ImageLike | None = None,
    tensor: ImageLike | None = None,
    lesion: ImageLike | None = None,
    threads: int | None = None,
) -> nib.Nifti1Image:
    """Classify a scan's voxels, from the first source that is given.

    Parameters
    ----------
    mask : image or path, (x, y, z)
        The scan's brain.
    five_tissues : image or path, (x, y, z, 5), optional
        A 5TT image. It and the next three are aligned with the scan, on any grid.
    labels, table : image or path, and path, optional
        Tissue labels with their names, or FreeSurfer's labels.
    probabilities : list of images or paths, optional
        Of grey matter, white matter, and optionally CSF.
    t1w : image or path, (x, y, z), optional
        With the tensors too, its classes are checked by them.
    tensor : image or path, (x, y, z, 6), optional
        From `fit_tensor`.
    lesion : image or path, (x, y, z), optional
        Aligned with the scan, on any grid. It enters no estimate, and counts as white matter, so
        that the signal alone decides what passes it.
    threads : int, optional
        By default all.

    Returns
    -------
    image, (x, y, z)
        1 for CSF, 2 for grey and 3 for white matter, on the mask's grid.
    """
    if len(probabilities) not in (0, 2, 3):
        raise InputError("probabilities must be grey matter's, white matter's and perhaps CSF's")
    maps = [source_of(image, "the probabilities") for image in probabilities]
    grey, white, csf = [*maps, None, None, None][:3]
    anatomy = Anatomy(
        five_tissues=optional_source(five_tissues, "the 5TT image"),
        labels=optional_source(labels, "the tissue labels"),
        table=Path(table) if table else None,
        grey=grey,
        white=white,
        csf=csf,
        t1w=optional_source(t1w, "the T1w"),
        lesion=optional_lesion(lesion, read_own_mask(source_of(mask, "the mask"))),
    )
    tensors = optional_source(tensor, "the tensors")
    return classify(anatomy, source_of(mask, "the mask"), tensors, thread_count(threads)).classes


class Classified(NamedTuple):
    """A scan's classes, whose findings name their ``Source``."""

    classes: nib.Nifti1Image
    five: Image | None  # if they come from an adult's T1w, its 5TT image


def classify(
    anatomy: Anatomy,
    mask: ImageSource,
    tensor: ImageSource | None,
    threads: int,
    fod: ImageSource | None = None,
) -> Classified:
    """Classify a mask's voxels by the best source. fODFs serve only for want of all others."""
    whole, grid = read_own_mask(mask)
    unsound = whole & lesions.mostly(anatomy.lesion, grid)
    brain = whole & ~unsound

    def tensors() -> np.ndarray:
        if tensor is None:
            raise InputError("these inputs need the tensors as well; give tensor, or tensor_file")
        return read_tensors(tensor, grid)[brain]

    five = None
    findings: Facts = {}
    if given := _given_classes(anatomy, Image(brain, grid), tensors):
        source, classes = given
    elif tensor is None and anatomy.t1w:
        own, five, findings = _t1w_classes(anatomy, Image(whole, grid), brain, None, threads)
        assert own is not None
        source, classes = "T1w intensities", own
    elif tensor is None and fod:
        harmonics, fitted_voxels, _ = read_fod(fod, "tournier07", mask)
        source, classes = "fODFs", from_fods(grid.unmask(harmonics, fitted_voxels)[brain])
    else:
        fitted = tensors()
        source, classes = "tensors", from_tensors(fitted)
        if anatomy.t1w:
            own, five, findings = _t1w_classes(anatomy, Image(whole, grid), brain, fitted, threads)
            if own is not None:
                source, classes = "T1w intensities", own
    if not (classes == WHITE).any():
        raise InputError(
            f"the {source} show no white matter inside {mask}; check that they belong to this scan"
        )
    counts = np.bincount(classes, minlength=4)[1:].tolist()
    voxels = dict(zip(tissues.TISSUE_TABLE.names, counts, strict=True))
    findings = {"Source": source, "Voxels": voxels} | findings
    image = grid.unmask(classes, brain)
    image[unsound] = WHITE
    return Classified(as_image(image, grid, findings), five)


def _given_classes(
    anatomy: Anatomy, brain: Image, tensors: Callable[[], np.ndarray]
) -> tuple[str, np.ndarray] | None:
    mask, grid = brain
    if anatomy.five_tissues:
        five = read_five_tissues(anatomy.five_tissues)
        return "five tissue types", five_tissues.as_classes(five, grid)[mask]
    if anatomy.labels:
        image, table = read_labelled(anatomy.labels, anatomy.table)
        labels = grid.sample(*image)[mask]
        if anatomy.table:
            return "tissue labels", tissues.from_named_labels(labels, table)
        if tissues.looks_like_freesurfer(image.data):
            return "FreeSurfer labels", tissues.from_freesurfer(labels)
        if table.ids[-1] != 3:
            raise InputError(f"{anatomy.labels} has unknown labels; give their table")
        return "tissue labels", tissues.from_unnamed_labels(labels, tensors())
    if anatomy.grey and anatomy.white:
        grey = _averaged(anatomy.grey, grid)[mask]
        white = _averaged(anatomy.white, grid)[mask]
        csf = _averaged(anatomy.csf, grid)[mask] if anatomy.csf else None
        return "tissue probabilities", tissues.from_probabilities(grey, white, csf)
    return None


def _t1w_classes(
    anatomy: Anatomy, brain: Image, mask: np.ndarray, tensors: np.ndarray | None, threads: int
) -> tuple[np.ndarray | None, Image | None, Facts]:
    """Return a mask's classes and an adult's 5TT image, if tensors agree; and findings."""
    grid = brain.grid
    source = anatomy.t1w
    assert source
    t1w = read_t1w(source)
    five = None
    found: Facts = {}
    if is_adult(brain):
        five, found = t1w_tissues(t1w, brain, source, threads, anatomy.lesion)
    findings = {}
    if five and "Contrast" in found:
        findings["Contrast"] = found["Contrast"]
        # What the scan's mask holds beyond the T1w's brain is no tissue.
        classes = five_tissues.as_classes(five, grid)[mask].clip(CSF)
    else:
        five = None
        classes = segment_t1w(grid.average(*t1w), mask)
    if tensors is None:
        return classes, five, findings
    findings["AnisotropyRatio"] = round(tissues.anisotropy_ratio(classes, tensors), 3)
    if findings["AnisotropyRatio"] > tissues.LEAST_ANISOTROPY_RATIO:
        return classes, five, findings
    log.warning(
        f"{source}: its white matter is not where anisotropy is high, so it may not be "
        "aligned with the scan, or lacks an adult's contrast; tissues come from the tensors",
        extra=CHECKED,
    )
    return None, None, findings


def five_tissue_image(
    anatomy: Anatomy,
    classes: Image,
    nuclei: ImageSource | None,
    nuclei_table: Path | None,
    threads: int,
) -> tuple[Image, Facts]:
    """Make the 5TT image on the part of the anatomy's grid that `classes` are not 0 in."""
    if anatomy.five_tissues:
        five = read_five_tissues(anatomy.five_tissues)
        source = "five tissue types"
    else:
        five = _fine_tissues(anatomy, classes, threads)
        inside = _nuclei(anatomy.labels, anatomy.table) or _nuclei(nuclei, nuclei_table)
        source = "labels" if inside else "template" if five.data[..., NUCLEI].any() else "nothing"
        if inside:
            five_tissues.mark_nuclei(five.data, five.grid.average(*inside))
    if anatomy.lesion:
        five_tissues.mark_lesion(five.data, lesions.share_of(anatomy.lesion, five.grid))
    return five, {"Nuclei": source, "VoxelSize": np.round(five.grid.voxel_sizes, 3).tolist()}


def _fine_tissues(anatomy: Anatomy, classes: Image, threads: int) -> Image:
    if anatomy.segmented:
        return read_five_tissues(anatomy.segmented)
    best = anatomy.labels or anatomy.white or anatomy.t1w
    if best is None:
        raise InputError("there is no anatomy; give what SegmentTissues had")
    if not (anatomy.labels or anatomy.white):
        return t1w_tissues(read_t1w(best), classes, best, threads, anatomy.lesion)[0]
    grid = _around_brain(read_header(best).grid, classes)
    coarse = grid.sample(*classes)
    if anatomy.labels:
        five = five_tissues.from_classes(_fine_classes(best, anatomy.table, grid, coarse))
    elif anatomy.grey and anatomy.white:
        grey = _averaged(anatomy.grey, grid)
        white = _averaged(anatomy.white, grid)
        csf = _averaged(anatomy.csf, grid) if anatomy.csf else 1 - grey - white
        five = five_tissues.from_fractions(csf, grey, white)
    else:
        raise InputError(f"{anatomy.white} needs grey matter's probability too; give both")
    five[coarse == 0] = 0
    return Image(five, grid)


def _fine_classes(
    source: ImageSource, table_file: Path | None, grid: Grid, coarse: np.ndarray
) -> np.ndarray:
    image, table = read_labelled(source, table_file)
    labels = grid.sample(*image)
    if table_file:
        return tissues.from_named_labels(labels, table)
    if tissues.looks_like_freesurfer(image.data):
        return tissues.from_freesurfer(labels)
    return tissues.as_in(labels, coarse)


def _nuclei(source: ImageSource | None, table_file: Path | None) -> Image | None:
    if source is None:
        return None
    (labels, grid), table = read_labelled(source, table_file)
    by_freesurfer = not table_file and tissues.looks_like_freesurfer(labels)
    inside = np.isin(labels, tissues.FREESURFER_NUCLEI if by_freesurfer else deep_nuclei(table))
    return Image(inside, grid) if inside.any() else None


def _averaged(source: ImageSource, grid: Grid) -> np.ndarray:
    return grid.average(*read_volume(source))


def _around_brain(anatomy: Grid, classes: Image) -> Grid:
    """Crop a grid to the classified voxels of another, and a margin."""
    voxels = np.argwhere(anatomy.sample(*classes))
    if not len(voxels):
        raise InputError("the anatomy lies outside the scan's brain; register it to the scan")
    low = (voxels.min(axis=0) - 2).clip(0)
    high = np.minimum(voxels.max(axis=0) + 3, anatomy.shape)
    return anatomy.part(low, high)
