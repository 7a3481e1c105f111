from typing import get_args

import numpy as np
import pytest
from dipy.data import default_sphere
from dipy.reconst.shm import sh_to_sf

from nipype_conn.core.conventions import ShBasis
from nipype_conn.core.harmonics import basis_matrix, to_mrtrix_basis
from tests.helpers import oblique, run, save, voxels

FOD = np.random.default_rng(0).normal(size=(2, 2, 2, 45))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("basis", get_args(ShBasis))
def test_conversion_keeps_dipys_amplitudes(basis):
    name, _, legacy = basis.partition("-")
    expected = sh_to_sf(FOD, default_sphere, sh_order_max=8, basis_type=name, legacy=bool(legacy))
    found = to_mrtrix_basis(FOD, basis) @ basis_matrix(8, default_sphere.vertices).T
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.mrtrix
def test_default_basis_is_sh2amps(tmp_path):
    save(tmp_path / "fod.nii", FOD, oblique())
    np.savetxt(tmp_path / "directions.txt", default_sphere.vertices)
    run("sh2amp", "fod.nii", "directions.txt", "amplitudes.nii", cwd=tmp_path)
    found = FOD @ basis_matrix(8, default_sphere.vertices).T
    np.testing.assert_allclose(found, voxels(tmp_path / "amplitudes.nii"), atol=1e-4)
