"""Interfaces for a scan's mask, and for its tensors or another program's."""

from typing import get_args

from nipype.interfaces.base import File, TraitedSpec, traits

from nipype_conn.api.door import source_of
from nipype_conn.api.scans import Scan, brain_mask, load_scan, mean_b0
from nipype_conn.api.tensors import fit_tensor, import_tensor, masked_tensors, tensor_map
from nipype_conn.core.conventions import TensorOrder
from nipype_conn.core.records import Facts
from nipype_conn.interfaces.base import Step, StepInputSpec, input_file
from nipype_conn.io.image_writers import write_image
from nipype_conn.models.records import BRAIN_MASK, FIT_TENSOR, IMPORT_TENSOR


class B0InputSpec(StepInputSpec):
    """A step that reads gradients."""

    b0_threshold = traits.Float(desc="b-values up to this are b0; by default they are recognised")


class ScanInputSpec(B0InputSpec):
    """A scan and its brain mask."""

    dwi_file = input_file("4D diffusion scan")
    bval_file = input_file("b-values")
    bvec_file = input_file("gradient directions, in FSL's convention")
    mask_file = input_file("brain mask on the scan's grid")


class ScanStep(Step):
    """A step that reads the scan."""

    def _scan(self) -> Scan:
        return load_scan(
            self._path("dwi_file"),
            self._path("bval_file"),
            self._path("bvec_file"),
            mask=self._optional_path("mask_file"),
            axes="fsl",
            b0_threshold=self._optional("b0_threshold"),
        )


class _BrainMaskInputSpec(ScanInputSpec):
    mask_file = input_file("mask to start from; without one it is computed", mandatory=False)


class _BrainMaskOutputSpec(TraitedSpec):
    mask_file = File(exists=True, desc="the brain's voxels that have a usable signal")
    reference_file = File(exists=True, desc="the mean unweighted image")


class BrainMask(ScanStep):
    """Check or compute a brain mask, and drop voxels with many NaN values or no b0 signal.

    As the one step that every scan passes, it also warns of flipped or swapped gradient axes.

    Parameters
    ----------
    dwi_file, bval_file, bvec_file
        The (x, y, z, volumes) scan, its b-values in s/mm², and its directions in FSL's convention.
    mask_file
        Optionally, an (x, y, z) mask to start from.
    b0_threshold
        b-values up to this are b0. By default they are recognised.

    Outputs
    -------
    mask_file, reference_file
        The (x, y, z) mask, and the mean b0 image.
    """

    record = BRAIN_MASK
    input_spec = _BrainMaskInputSpec
    output_spec = _BrainMaskOutputSpec

    def _compute(self) -> Facts:
        scan = self._scan()
        findings = self._save_image("mask_file", "brain.nii.gz", brain_mask(scan))
        self._save_image("reference_file", "b0.nii.gz", mean_b0(scan))
        return findings


class _FitTensorOutputSpec(TraitedSpec):
    tensor_file = File(exists=True, desc="xx, yy, zz, xy, xz, yz in world space, mm²/s")
    fa_file = File(exists=True, desc="fractional anisotropy")
    md_file = File(exists=True, desc="mean diffusivity, mm²/s")


class FitTensor(ScanStep):
    """Fit diffusion tensors, with eigenvalues clipped to a physical range.

    Parameters
    ----------
    dwi_file, bval_file, bvec_file
        The (x, y, z, volumes) scan, its b-values in s/mm², and its directions in FSL's convention.
    mask_file
        The (x, y, z) brain mask on that grid.
    b0_threshold
        b-values up to this are b0. By default they are recognised.

    Outputs
    -------
    tensor_file
        (x, y, z, 6): xx, yy, zz, xy, xz, yz in world RAS+, in mm²/s.
    fa_file, md_file
        (x, y, z) fractional anisotropy, and mean diffusivity in mm²/s.

    References
    ----------
    Basser PJ, Mattiello J, LeBihan D. J Magn Reson B 103 (1994) 247-254. doi:10.1006/jmrb.1994.1037
    """

    record = FIT_TENSOR
    input_spec = ScanInputSpec
    output_spec = _FitTensorOutputSpec

    def _compute(self) -> Facts:
        threads = self.inputs.num_threads
        tensor = fit_tensor(self._scan(), mask=self._path("mask_file"), threads=threads)
        self._save_image("fa_file", "fa.nii.gz", tensor_map(tensor, "fa"))
        self._save_image("md_file", "md.nii.gz", tensor_map(tensor, "md"))
        return self._save_image("tensor_file", "tensor.nii.gz", tensor)


class _ImportTensorInputSpec(StepInputSpec):
    tensor_file = input_file("six components in mm²/s")
    tensor_order = traits.Enum(
        *get_args(TensorOrder),
        usedefault=True,
        desc="who wrote them: mrtrix in world space; fsl and dipy along the axes of FSL's bvecs",
    )
    mask_file = input_file("the brain; by default, wherever there is a tensor", mandatory=False)


class _ImportTensorOutputSpec(TraitedSpec):
    tensor_file = File(exists=True, desc="as from FitTensor")
    mask_file = File(exists=True, desc="the brain")
    fa_file = File(exists=True, desc="fractional anisotropy")
    md_file = File(exists=True, desc="mean diffusivity, mm²/s")


class ImportTensor(Step):
    """Bring another program's tensors into world space and our order, and repair them.

    Parameters
    ----------
    tensor_file, tensor_order
        (x, y, z, 6) tensors in mm²/s, and the program whose order and axes they have. A sidecar
        with ``OrientationEncoding`` overrides the default, ``mrtrix``.
    mask_file
        Optionally, the brain on that grid.

    Outputs
    -------
    tensor_file, mask_file
        The tensors as from `FitTensor`, and the voxels that have one.
    fa_file, md_file
        As from `FitTensor`.
    """

    record = IMPORT_TENSOR
    input_spec = _ImportTensorInputSpec
    output_spec = _ImportTensorOutputSpec

    def _compute(self) -> Facts:
        tensor = import_tensor(
            self._path("tensor_file"),
            self.inputs.tensor_order,
            mask=self._optional_path("mask_file"),
        )
        _, fitted, grid = masked_tensors(source_of(tensor, "the tensors"), None)
        write_image(self._output("mask_file", "fitted.nii.gz"), fitted, grid)
        self._save_image("fa_file", "fa.nii.gz", tensor_map(tensor, "fa"))
        self._save_image("md_file", "md.nii.gz", tensor_map(tensor, "md"))
        return self._save_image("tensor_file", "imported.nii.gz", tensor)
