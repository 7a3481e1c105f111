"""Interfaces that bring anatomy and atlases into a scan's space."""

from pathlib import Path
from typing import get_args

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from nipype_conn.anatomy.records import MOVE_IMAGE, REGISTER_T1W, REGISTER_TEMPLATE, WARP_ATLAS
from nipype_conn.api.registration import mni_coordinates, move_image, rigid_fit, warped
from nipype_conn.core.conventions import MniVariant
from nipype_conn.core.errors import InputError
from nipype_conn.core.records import Facts
from nipype_conn.interfaces.base import Step, StepInputSpec, input_file
from nipype_conn.interfaces.specs import LesionInputSpec, lesion_of
from nipype_conn.io.image_writers import write_image
from nipype_conn.io.images import read_series
from nipype_conn.io.label_images import read_labels
from nipype_conn.io.numbers import read_number_rows, write_number_rows


def read_rigid(path: Path) -> np.ndarray:
    """Read the ``transform_file`` of `RegisterT1w`."""
    rows = read_number_rows(path)
    if [len(row) for row in rows] != [4] * 4:
        raise InputError(f"{path} is no 4 x 4 matrix; give one")
    return np.array(rows)


class _ContrastsInputSpec(LesionInputSpec):
    tensor_file = input_file("from FitTensor")
    mask_file = input_file("the brain, on its grid")
    provisional = traits.Bool(desc="it only places a lesion, so the checks are not to judge it")


class _RegistrationStep(Step):
    def _for_checks(self, findings: Facts) -> Facts:
        if self._optional("provisional"):
            findings.pop("ExplainedVariance", None)
        return findings


class _RegisterT1wInputSpec(_ContrastsInputSpec):
    t1w_file = input_file("the same head, with or without its skull")
    given_file = input_file("ITK's, FSL's or an .lta, to check and use", mandatory=False)
    aligned_file = input_file("another T1w that is aligned with the scan", mandatory=False)
    may_be_aligned = traits.Bool(desc="leave the T1w as it is, unless moving it clearly helps")


class _RegisterT1wOutputSpec(TraitedSpec):
    transform_file = File(exists=True, desc="4 x 4, from the T1w's world RAS+ to the scan's")


class RegisterT1w(_RegistrationStep):
    """Find the rigid transform from a T1-weighted image to the scan.

    Parameters
    ----------
    t1w_file
        An (x, y, z) T1-weighted image of the same head, with or without its skull.
    tensor_file
        (x, y, z, 6) tensors in mm²/s, as from `FitTensor`.
    mask_file
        The (x, y, z) brain mask on that grid.
    given_file
        Optionally, another program's transform between the two, to use in place of a fit.
    aligned_file
        Optionally, another T1w of that head that is aligned with the scan, which sharpens the fit.
    may_be_aligned
        Try the T1w as it is too: it may need no fit, or the given transform be for another image.
    lesion_file
        Optionally, from `PlaceLesions`: it stays out of the cost.

    Outputs
    -------
    transform_file
        A 4 x 4 matrix, as text, from the T1w's world RAS+ to the scan's, in mm.
    """

    record = REGISTER_T1W
    input_spec = _RegisterT1wInputSpec
    output_spec = _RegisterT1wOutputSpec

    def _compute(self) -> Facts:
        findings = rigid_fit(
            self._path("t1w_file"),
            self._path("tensor_file"),
            self._path("mask_file"),
            given=self._optional_path("given_file"),
            aligned=self._optional_path("aligned_file"),
            may_be_aligned=bool(self._optional("may_be_aligned")),
            lesion=lesion_of(self),
        )
        write_number_rows(self._output("transform_file", "rigid.txt"), findings["Transform"])
        return self._for_checks(findings)


class _MoveImageInputSpec(StepInputSpec):
    image_file = input_file("a 3D image in the T1w's space")
    transform_file = input_file("from RegisterT1w")


class _MoveImageOutputSpec(TraitedSpec):
    image_file = File(exists=True, desc="the same voxels, in the scan's space")


class MoveImage(Step):
    """Apply a transform to an image's header, without resampling.

    Parameters
    ----------
    image_file
        A 3D or 4D image in the T1w's space.
    transform_file
        From `RegisterT1w`.

    Outputs
    -------
    image_file
        The same voxels, placed in the scan's space.
    """

    record = MOVE_IMAGE
    input_spec = _MoveImageInputSpec
    output_spec = _MoveImageOutputSpec

    def _compute(self) -> None:
        moved = move_image(self._path("image_file"), read_rigid(self._path("transform_file")))
        self._save_image("image_file", "moved.nii.gz", moved)


class _RegisterTemplateInputSpec(_ContrastsInputSpec):
    tensor_file = input_file("from FitTensor; not needed with itk_file", mandatory=False)
    t1w_file = input_file("a T1w in the scan's space, which sharpens the fit", mandatory=False)
    itk_file = input_file("from MNI to the scan's space: ANTs' .h5, or linear", mandatory=False)
    companion_files = traits.List(File(exists=True), desc="the rest of ANTs' set, for the cache")
    t1w_transform_file = input_file("from RegisterT1w, if itk_file may end there", mandatory=False)


class _RegisterTemplateOutputSpec(TraitedSpec):
    coordinates_file = File(exists=True, desc="the MNI x, y and z of each of the scan's voxels")


class RegisterTemplate(_RegistrationStep):
    """Find where each voxel lies in MNI152 space, by a given transform or by registration.

    Parameters
    ----------
    mask_file
        The scan's (x, y, z) brain mask; the result is on its grid.
    tensor_file, t1w_file
        Tensors from `FitTensor` and optionally an aligned T1w, to register by.
    itk_file
        Or else a transform from MNI152 to the scan's space: ANTs' .h5, its ``1Warp.nii.gz`` with
        the affine part beside it, or a linear one of ITK, FSL or FreeSurfer. With tensors, its fit
        is checked.
    t1w_transform_file
        With both: from `RegisterT1w`, in case the transform leads to the T1w and not to the scan.
    lesion_file
        Optionally, from `PlaceLesions`: it stays out of the cost.

    Outputs
    -------
    coordinates_file
        (x, y, z, 3) MNI coordinates in mm.

    References
    ----------
    Avants BB, Epstein CL, Grossman M, Gee JC. Med Image Anal 12 (2008) 26-41.
    doi:10.1016/j.media.2007.06.004
    """

    record = REGISTER_TEMPLATE
    input_spec = _RegisterTemplateInputSpec
    output_spec = _RegisterTemplateOutputSpec

    def _compute(self) -> Facts:
        coordinates = mni_coordinates(
            self._path("mask_file"),
            tensor=self._optional_path("tensor_file"),
            t1w=self._optional_path("t1w_file"),
            given=self._optional_path("itk_file"),
            t1w_transform=self._optional_path("t1w_transform_file"),
            threads=self.inputs.num_threads,
            lesion=lesion_of(self),
        )
        return self._for_checks(self._save_image("coordinates_file", "mni.nii", coordinates))


class _WarpAtlasInputSpec(StepInputSpec):
    labels_file = input_file("label image in MNI space")
    coordinates_file = input_file("from RegisterTemplate")
    labels_space = traits.Enum(*get_args(MniVariant), usedefault=True, desc="the atlas's template")
    coordinates_space = traits.Enum(*get_args(MniVariant), usedefault=True, desc="the coordinates'")


class _WarpAtlasOutputSpec(TraitedSpec):
    labels_file = File(exists=True, desc="the labels in the scan's space, on a finer grid")


class WarpAtlas(Step):
    """Bring an MNI atlas into the scan's space.

    Parameters
    ----------
    labels_file
        An (x, y, z) atlas in MNI space.
    coordinates_file
        From `RegisterTemplate`.
    labels_space, coordinates_space
        Their templates: ``MNI152NLin2009cAsym``, or FSL's ``MNI152NLin6Asym``.

    Outputs
    -------
    labels_file
        The atlas in the scan's space, on a grid up to three times as fine as the scan's.
    """

    record = WARP_ATLAS
    input_spec = _WarpAtlasInputSpec
    output_spec = _WarpAtlasOutputSpec

    def _compute(self) -> None:
        path = self._path("labels_file")
        labels = warped(
            read_labels(path),
            path,
            read_series(self._path("coordinates_file")),
            self.inputs.labels_space,
            self.inputs.coordinates_space,
        )
        write_image(self._output("labels_file", "warped.nii.gz"), *labels)
