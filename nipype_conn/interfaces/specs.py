"""Inputs that several interfaces have."""

from typing import get_args

from nipype.interfaces.base import traits

from nipype_conn.core.conventions import Engine, ShBasis
from nipype_conn.interfaces.base import StepInputSpec, input_file
from nipype_conn.models import mrtrix


class EngineInputSpec(StepInputSpec):
    """A step that MRtrix3 or DIPY can do."""

    engine = traits.Enum(*get_args(Engine), usedefault=True, desc="auto prefers MRtrix3")

    def software(self) -> dict[str, str]:
        """Add MRtrix3's version if it will run."""
        by_mrtrix = mrtrix.choose_engine(self.engine) == "mrtrix"
        return super().software() | ({"mrtrix3": mrtrix.version()} if by_mrtrix else {})


class FodInputSpec(StepInputSpec):
    """A step that reads fODFs inside a mask."""

    fod_file = input_file("fODF harmonics in world space")
    sh_basis = traits.Enum(*get_args(ShBasis), usedefault=True, desc="tournier07 is MRtrix3's")
    mask_file = input_file("tracking mask on the same grid")
