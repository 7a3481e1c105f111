"""Streamline files. Points are in world RAS+ mm."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from nibabel.streamlines import TckFile, Tractogram

from nipype_conn.core.files import replacing


def write_tck(path: Path, streamlines: Iterable[np.ndarray]) -> None:
    """Write streamlines in MRtrix3's format."""
    with replacing(path) as partial:
        TckFile(Tractogram(streamlines, affine_to_rasmm=np.eye(4))).save(str(partial))
