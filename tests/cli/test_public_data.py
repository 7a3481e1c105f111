import numpy as np
import pytest

from nipype_conn.models.scoring import score_against
from tests.helpers import BIN, SHARED, copy_writable, matrix, reorder, run

pytestmark = pytest.mark.shared


@pytest.mark.mrtrix
def test_a_real_brain_is_fully_connected_in_any_storage_order(tmp_path):
    options = ["participant", "--participant-label", "01", "--methods", "fodf-graph"]
    run(BIN / "nipype-conn", SHARED / "brain", tmp_path / "out", *options)
    costs = matrix(tmp_path / "out", "cost")
    assert costs.shape == (83, 83)
    assert np.isfinite(costs).all(axis=None)
    left, right = costs.index.str.startswith("lh-"), costs.index.str.startswith("rh-")
    within = [costs.loc[side, side].to_numpy().ravel() for side in (left, right)]
    assert np.corrcoef(within)[0, 1] > 0.85
    assert costs.loc[left, right].mean(axis=None) > 1.3 * np.mean(within)

    copy_writable(SHARED / "brain" / "sub-01", tmp_path / "bids" / "sub-01")
    for path in tmp_path.glob("bids/sub-01/*/*.nii.gz"):
        reorder(path, "PIL" if "dwi.nii" in path.name else "SRA")
    run(BIN / "nipype-conn", tmp_path / "bids", tmp_path / "reordered", *options)
    for measure in ("cost", "length"):
        found, expected = (matrix(tmp_path / name, measure) for name in ("reordered", "out"))
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("engine", ["dipy", pytest.param("mrtrix", marks=pytest.mark.mrtrix)])
def test_known_bundles_outrank_other_pairs(tmp_path, engine):
    run(
        BIN / "nipype-conn",
        SHARED / "isbi2013",
        tmp_path,
        "participant",
        "--engine",
        engine,
        "--methods",
        *("fodf-graph", "markov", "diffusion"),
    )
    truth = np.loadtxt(SHARED / "isbi2013" / "sourcedata" / "truth.tsv")
    assert score_against(matrix(tmp_path, "probability").to_numpy(), truth).auc >= 0.9
    assert score_against(matrix(tmp_path, "visits").to_numpy(), truth).auc >= 0.97
    assert score_against(matrix(tmp_path, "concentration").to_numpy(), truth).auc >= 0.8
