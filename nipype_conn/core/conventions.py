"""Names of the conventions that users declare. No heavy import: ``--help`` reads these."""

from typing import Literal

ShBasis = Literal["tournier07", "tournier07-legacy", "descoteaux07", "descoteaux07-legacy"]
Engine = Literal["auto", "mrtrix", "dipy"]
DeviceName = Literal["cpu", "gpu"]
TensorOrder = Literal["mrtrix", "fsl", "dipy"]
