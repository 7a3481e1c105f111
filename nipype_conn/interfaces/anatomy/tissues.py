"""Interfaces that classify tissues, and make the five-tissue-type (5TT) image."""

from nipype.interfaces.base import File, TraitedSpec, traits

from nipype_conn.anatomy.records import FIVE_TISSUE_IMAGE, SEGMENT_TISSUES
from nipype_conn.anatomy.tissues import TISSUE_TABLE
from nipype_conn.api.door import source_of
from nipype_conn.api.tissues import Anatomy, classify, five_tissue_image
from nipype_conn.core.records import Facts
from nipype_conn.interfaces.base import Step, input_file
from nipype_conn.interfaces.specs import LesionInputSpec, lesion_of
from nipype_conn.io.image_writers import write_image
from nipype_conn.io.images import read_header, read_volume
from nipype_conn.io.label_tables import write_label_table
from nipype_conn.models.tissue_classes import WHITE


class AnatomyInputSpec(LesionInputSpec):
    """The sources of tissues, the best first."""

    five_tissue_file = input_file("a five-tissue-type (5TT) image", mandatory=False)
    dseg_file = input_file("tissue labels, or FreeSurfer's", mandatory=False)
    dseg_table_file = input_file("the names of dseg_file's labels", mandatory=False)
    gm_probseg_file = input_file("grey matter probability", mandatory=False)
    wm_probseg_file = input_file("white matter probability", mandatory=False)
    csf_probseg_file = input_file("CSF probability", mandatory=False)
    t1w_file = input_file("T1-weighted image, aligned with the scan", mandatory=False)


class _AnatomyStep(Step):
    def _anatomy(self) -> Anatomy:
        dseg = self._optional_path("dseg_file")
        is_5tt = dseg is not None and read_header(dseg).volumes > 1
        return Anatomy(
            five_tissues=self._optional_path("five_tissue_file") or (dseg if is_5tt else None),
            labels=None if is_5tt else dseg,
            table=self._optional_path("dseg_table_file"),
            grey=self._optional_path("gm_probseg_file"),
            white=self._optional_path("wm_probseg_file"),
            csf=self._optional_path("csf_probseg_file"),
            t1w=self._optional_path("t1w_file"),
            lesion=lesion_of(self),
        )


class _SegmentTissuesInputSpec(AnatomyInputSpec):
    fod_file = input_file("fODFs in MRtrix3's basis, if there is nothing else", mandatory=False)
    mask_file = input_file("brain mask; the outputs are on its grid")
    tensor_file = input_file(
        "from FitTensor; not needed with named labels or probabilities", mandatory=False
    )


class _SegmentTissuesOutputSpec(TraitedSpec):
    dseg_file = File(exists=True, desc="1 CSF, 2 grey matter, 3 white matter")
    table_file = File(exists=True, desc="the names of those labels")
    wm_mask_file = File(exists=True, desc="white matter")
    segmented_file = File(desc="from an adult's T1w: its tissues, for FiveTissueImage")
    anatomical = traits.Bool(desc="whether the classes come from anatomy, and not from tensors")


class SegmentTissues(_AnatomyStep):
    """Classify the brain from the first source given: 5TT, labels, probabilities, T1w or tensors.

    Parameters
    ----------
    mask_file
        The (x, y, z) brain mask; results are on its grid.
    five_tissue_file
        An (x, y, z, 5) 5TT image, on any grid.
    dseg_file, dseg_table_file
        Tissue labels or FreeSurfer's, on any grid, and their names.
    gm_probseg_file, wm_probseg_file, csf_probseg_file
        Probabilities from 0 to 1, on any grid; CSF is optional.
    t1w_file, tensor_file
        An aligned T1-weighted image, and tensors from `FitTensor`.
    fod_file
        For want of all those, fODFs: the most anisotropic are then white matter.
    lesion_file
        Optionally, from `PlaceLesions`: it enters no estimate, and counts as white matter.

    Outputs
    -------
    dseg_file, table_file, wm_mask_file
        (x, y, z) classes (1 CSF, 2 grey, 3 white), their names, and white matter alone.
    segmented_file
        If they come from an adult's T1w, its (x, y, z, 5) partial volumes.
    anatomical
        False if the classes come from the tensors or fODFs.
    """

    record = SEGMENT_TISSUES
    input_spec = _SegmentTissuesInputSpec
    output_spec = _SegmentTissuesOutputSpec

    def _compute(self) -> Facts:
        classes, five = classify(
            self._anatomy(),
            self._path("mask_file"),
            self._optional_path("tensor_file"),
            self.inputs.num_threads,
            self._optional_path("fod_file"),
        )
        if five:
            write_image(self._output("segmented_file", "segmented.nii"), *five)
        findings = self._save_image("dseg_file", "tissues.nii.gz", classes)
        values, grid = read_volume(source_of(classes, "the classes"))
        write_image(self._output("wm_mask_file", "white.nii.gz"), values == WHITE, grid)
        write_label_table(self._output("table_file", "tissues.tsv"), TISSUE_TABLE)
        self._results["anatomical"] = findings["Source"] not in ("tensors", "fODFs")
        return findings


class _FiveTissueImageInputSpec(AnatomyInputSpec):
    classes_file = input_file("the dseg_file that SegmentTissues made from the same anatomy")
    anatomical = traits.Bool(True, usedefault=True, desc="from SegmentTissues; if not, no output")
    segmented_file = input_file(
        "from SegmentTissues, so that it is not done twice", mandatory=False
    )
    nuclei_file = input_file("an aseg, or any atlas with nuclei, on any grid", mandatory=False)
    nuclei_table_file = input_file("its table, unless it is FreeSurfer's", mandatory=False)


class _FiveTissueImageOutputSpec(TraitedSpec):
    five_tissue_file = File(desc="cortex, deep grey matter, white matter, CSF and lesions")


class FiveTissueImage(_AnatomyStep):
    """Make the image for anatomically constrained tractography, at the anatomy's resolution.

    Parameters
    ----------
    five_tissue_file, dseg_file, dseg_table_file, t1w_file
        As given to `SegmentTissues`. A 5TT image is taken as it is.
    gm_probseg_file, wm_probseg_file, csf_probseg_file
        Likewise.
    classes_file, anatomical, segmented_file
        Its outputs ``dseg_file`` and ``anatomical``, and optionally ``segmented_file``.
    nuclei_file, nuclei_table_file
        For deep grey matter, unless ``dseg_file`` has it: FreeSurfer's aseg, or an atlas with
        nuclei and its table. With neither, they are estimated in an adult's T1w; otherwise all
        grey matter counts as cortex.
    lesion_file
        Optionally, from `PlaceLesions`: it becomes the fifth tissue.

    Outputs
    -------
    five_tissue_file
        (x, y, z, 5) partial volumes in MRtrix3's order, on the part of the anatomy's grid that
        holds the scan's brain.

    References
    ----------
    Smith RE, Tournier J-D, Calamante F, Connelly A. NeuroImage 62 (2012) 1924-1938.
    doi:10.1016/j.neuroimage.2012.06.005
    """

    record = FIVE_TISSUE_IMAGE
    input_spec = _FiveTissueImageInputSpec
    output_spec = _FiveTissueImageOutputSpec

    def _compute(self) -> Facts:
        if not self.inputs.anatomical:
            return {"Nuclei": "nothing"}
        five, findings = five_tissue_image(
            self._anatomy()._replace(segmented=self._optional_path("segmented_file")),
            read_volume(self._path("classes_file")),
            self._optional_path("nuclei_file"),
            self._optional_path("nuclei_table_file"),
            self.inputs.num_threads,
        )
        write_image(self._output("five_tissue_file", "5tt.nii.gz"), *five)
        return findings
