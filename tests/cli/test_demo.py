import os
import re
from pathlib import Path

import numpy as np

from nipype_conn.models.scoring import score_against
from tests.helpers import BIN, matrix, run

DEMO = Path(os.environ.get("DEMO_BIN", BIN), "nipype-conn-demo")


def test_the_demo_finds_the_bundles_without_mrtrix(tmp_path):
    said = run(DEMO, tmp_path, path=str(DEMO.parent), cwd=tmp_path)
    assert "engine DIPY" in said
    warnings = [line for line in said.splitlines() if "Warning" in line]
    assert all(re.search("have no path|sift2 matrix is left out", line) for line in warnings)
    assert len(list(tmp_path.glob("results/sub-*/dwi/*_pies.png"))) == 2
    assert f"Open the report: {tmp_path}/results/sub-01.html" in said
    assert len(list(tmp_path.glob("results/*.html"))) == 3
    truth = np.genfromtxt(tmp_path / "phantom/sourcedata/truth.tsv", delimiter="\t")[1:, 1:]
    for participant in ("sub-01", "sub-02"):
        found = matrix(tmp_path / "results" / participant, "probability").to_numpy()
        assert score_against(found, truth).auc > 0.9


def test_the_demo_overwrites_no_other_data(tmp_path):
    (tmp_path / "phantom" / "sub-01").mkdir(parents=True)
    assert "holds other data" in run(DEMO, tmp_path, code=2)
