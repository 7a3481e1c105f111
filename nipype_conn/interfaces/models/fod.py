"""Interfaces that fit fODFs, put a study's on one scale, or take another program's."""

from typing import get_args

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from nipype_conn.api.fods import (
    average_responses,
    csd_bvalues,
    estimate_responses,
    fit_fod,
    fit_qball,
    import_fod,
    normalise_intensity,
)
from nipype_conn.core.conventions import CsdName
from nipype_conn.core.records import Facts
from nipype_conn.engines.engine import ENGINES
from nipype_conn.engines.records import ESTIMATE_RESPONSE, FIT_CSD
from nipype_conn.interfaces.base import Step, StepInputSpec, input_file
from nipype_conn.interfaces.engine_inputs import EngineInputSpec
from nipype_conn.interfaces.models.dwi import ScanInputSpec, ScanStep
from nipype_conn.interfaces.specs import FodInputSpec, LesionInputSpec
from nipype_conn.models.csd_mrtrix import TISSUES
from nipype_conn.models.records import AVERAGE_RESPONSES, FIT_QBALL, IMPORT_FOD, NORMALISE_INTENSITY


class _EstimateResponseInputSpec(ScanInputSpec, LesionInputSpec, EngineInputSpec):
    tensor_file = input_file("from FitTensor; else tensors are fitted here", mandatory=False)
    every_tissue = traits.Bool(desc="give all three, from b = 0, even for one shell")


class _EstimateResponseOutputSpec(TraitedSpec):
    response_files = traits.List(
        File(exists=True), desc="white matter's; with several shells, then grey matter's and CSF's"
    )


class EstimateResponse(ScanStep):
    """Estimate the tissue responses for CSD, in MRtrix3's text format.

    Parameters
    ----------
    dwi_file, bval_file, bvec_file
        The (x, y, z, volumes) scan, its b-values in s/mm², and its directions in FSL's convention.
    mask_file
        The (x, y, z) brain mask on that grid.
    engine
        ``native``, which ``auto`` also is; ``mrtrix``; or ``dipy``.
    tensor_file
        Optionally, from `FitTensor`; with one shell, it spares our own engines a second fit.
    every_tissue
        Give all three responses even for one shell, as `AverageResponses` needs.
    lesion_file
        Optionally, from `PlaceLesions`: no voxel that it touches is used.

    Outputs
    -------
    response_files
        (shells, degrees) zonal harmonics: white matter's, and with several shells also grey
        matter's and CSF's.

    References
    ----------
    Dhollander T, Mito R, Raffelt D, Connelly A. Proc ISMRM (2019) 555.
    """

    record = ESTIMATE_RESPONSE
    input_spec = _EstimateResponseInputSpec
    output_spec = _EstimateResponseOutputSpec

    def _compute(self) -> Facts:
        scan = self._scan()
        responses = estimate_responses(
            scan,
            mask=self._path("mask_file"),
            tensor=self._optional_path("tensor_file"),
            lesion=self._optional_path("lesion_file"),
            every_tissue=bool(self._optional("every_tissue")),
            engine=self.inputs.engine,
            threads=self.inputs.num_threads,
        )
        for tissue, response in zip(TISSUES, responses, strict=False):
            np.savetxt(self._output("response_files", f"response_{tissue}.txt"), response)
        return {
            "Engine": ENGINES[self.inputs.engine].name,
            "Responses": [response.tolist() for response in responses],
            "Shells": csd_bvalues(scan),
        }


class _FitCsdInputSpec(ScanInputSpec, EngineInputSpec):
    response_files = traits.List(File(exists=True), mandatory=True, desc="from EstimateResponse")
    csd = traits.Enum(*get_args(CsdName), usedefault=True, desc="ss3t: three tissues, one shell")


class _FitCsdOutputSpec(TraitedSpec):
    fod_file = File(exists=True, desc="white matter fODFs, in MRtrix3's basis and world space")


class FitCsd(ScanStep):
    """Fit fODFs: single-tissue CSD on one shell, multi-tissue on several.

    Parameters
    ----------
    dwi_file, bval_file, bvec_file
        The (x, y, z, volumes) scan, its b-values in s/mm², and its directions in FSL's convention.
    mask_file
        The (x, y, z) brain mask on that grid.
    response_files
        From `EstimateResponse`.
    csd
        ``ss3t`` fits three tissues to one shell, and needs the responses of ``every_tissue``.
    engine
        ``native``, which ``auto`` also is; ``mrtrix``; or ``dipy``.

    Outputs
    -------
    fod_file
        (x, y, z, 28 or 45) spherical harmonics (lmax 6 or 8) in MRtrix3's basis and world space.

    References
    ----------
    Tournier J-D, Calamante F, Connelly A. NeuroImage 35 (2007) 1459-1472.
    doi:10.1016/j.neuroimage.2007.02.016
    Jeurissen B, Tournier J-D, Dhollander T, et al. NeuroImage 103 (2014) 411-426.
    doi:10.1016/j.neuroimage.2014.07.061
    """

    record = FIT_CSD
    input_spec = _FitCsdInputSpec
    output_spec = _FitCsdOutputSpec

    def _compute(self) -> Facts:
        fod = fit_fod(
            self._scan(),
            mask=self._path("mask_file"),
            responses=self.inputs.response_files,
            csd=self.inputs.csd,
            engine=self.inputs.engine,
            threads=self.inputs.num_threads,
        )
        return self._save_image("fod_file", "fod.nii.gz", fod)


class _FitQballInputSpec(ScanInputSpec, LesionInputSpec):
    pass


class _FitQballOutputSpec(TraitedSpec):
    fod_file = File(exists=True, desc="fODF harmonics of order 6, in MRtrix3's basis")


class FitQball(ScanStep):
    """Fit one shell's Q-ball ODFs, and sharpen them by a kernel taken from the data.

    Parameters
    ----------
    dwi_file, bval_file, bvec_file
        The (x, y, z, volumes) scan, its b-values in s/mm², and its directions in FSL's convention.
    mask_file
        The (x, y, z) brain mask on that grid.
    b0_threshold
        b-values up to this are b0. By default they are recognised.
    lesion_file
        Optionally, from `PlaceLesions`: it stays out of the kernel.

    Outputs
    -------
    fod_file
        (x, y, z, 28) spherical harmonics in MRtrix3's basis and world space.

    References
    ----------
    Descoteaux M, Angelino E, Fitzgibbons S, Deriche R. Magn Reson Med 58 (2007) 497-510.
    doi:10.1002/mrm.21277
    """

    record = FIT_QBALL
    input_spec = _FitQballInputSpec
    output_spec = _FitQballOutputSpec

    def _compute(self) -> Facts:
        lesion = self._optional_path("lesion_file")
        fod = fit_qball(self._scan(), mask=self._path("mask_file"), lesion=lesion)
        return self._save_image("fod_file", "qball.nii.gz", fod)


class _AverageResponsesInputSpec(StepInputSpec):
    response_files = traits.List(
        File(exists=True), minlen=3, mandatory=True, desc="each scan's three, in turn"
    )
    shells = traits.List(traits.Float, desc="their b-values, for the record")


class _AverageResponsesOutputSpec(TraitedSpec):
    wm_file = File(exists=True, desc="white matter's")
    gm_file = File(exists=True, desc="grey matter's")
    csf_file = File(exists=True, desc="CSF's")


class AverageResponses(Step):
    """Average the responses of scans of one protocol; a brighter scan counts no more.

    Parameters
    ----------
    response_files
        Each scan's three in turn, from `EstimateResponse` with ``every_tissue``.

    Outputs
    -------
    wm_file, gm_file, csf_file
        (shells, degrees) zonal harmonics from b = 0, in MRtrix3's text format.
    """

    record = AVERAGE_RESPONSES
    input_spec = _AverageResponsesInputSpec
    output_spec = _AverageResponsesOutputSpec

    def _compute(self) -> Facts:
        files = self.inputs.response_files
        scans = [files[first : first + 3] for first in range(0, len(files), 3)]
        for tissue, response in zip(TISSUES, average_responses(scans), strict=True):
            np.savetxt(self._output(f"{tissue}_file", f"mean_{tissue}.txt"), response)
        return {"Scans": len(scans)}


class _NormaliseIntensityInputSpec(ScanInputSpec, LesionInputSpec):
    response_files = traits.List(File(exists=True), mandatory=True, desc="from AverageResponses")
    fod_file = input_file("from FitCsd, with those responses")


class _NormaliseIntensityOutputSpec(TraitedSpec):
    fod_file = File(exists=True, desc="the fODFs over the field")
    field_file = File(exists=True, desc="how much brighter the scan is than the responses")


class NormaliseIntensity(ScanStep):
    """Divide fODFs by the smooth field that makes each voxel's tissues add up to one.

    Parameters
    ----------
    dwi_file, bval_file, bvec_file, mask_file
        As for `FitCsd`.
    response_files, fod_file
        The study's three responses, and the fODFs that were fitted with them.
    lesion_file
        Optionally, from `PlaceLesions`: the field is fitted around it.

    Outputs
    -------
    fod_file, field_file
        The normalised fODFs, and the (x, y, z) field.

    References
    ----------
    Raffelt D, Dhollander T, Tournier J-D, et al. Proc ISMRM (2017) 3541.
    """

    record = NORMALISE_INTENSITY
    input_spec = _NormaliseIntensityInputSpec
    output_spec = _NormaliseIntensityOutputSpec

    def _compute(self) -> Facts:
        found = normalise_intensity(
            self._path("fod_file"),
            self._scan(),
            self.inputs.response_files,
            mask=self._path("mask_file"),
            lesion=self._optional_path("lesion_file"),
        )
        self._save_image("fod_file", "normalised.nii.gz", found["fod"])
        self._save_image("field_file", "field.nii.gz", found["field"])
        return found.findings


class _ImportFodInputSpec(FodInputSpec):
    pass


class _ImportFodOutputSpec(TraitedSpec):
    fod_file = File(exists=True, desc="as from FitCsd")


class ImportFod(Step):
    """Bring another program's fODFs into MRtrix3's basis and world space.

    Parameters
    ----------
    fod_file, sh_basis
        (x, y, z, coefficients) spherical harmonics. A sidecar with ``OrientationEncoding``
        overrides the default basis.
    mask_file
        The (x, y, z) brain mask on that grid.

    Outputs
    -------
    fod_file
        As from `FitCsd`, in the mask's storage order.
    """

    record = IMPORT_FOD
    input_spec = _ImportFodInputSpec
    output_spec = _ImportFodOutputSpec

    def _compute(self) -> None:
        fod = import_fod(self._path("fod_file"), self.inputs.sh_basis, mask=self._path("mask_file"))
        self._save_image("fod_file", "imported.nii.gz", fod)
