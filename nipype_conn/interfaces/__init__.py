"""Nipype interfaces. The names in ``__all__`` are public; the modules behind them are not."""

from nipype_conn.interfaces.fod import EstimateResponse, FitCsd
from nipype_conn.interfaces.fodf_graph import FodfGraphConnectome
from nipype_conn.interfaces.regions import AtlasToGrid, RegionsInMask
from nipype_conn.interfaces.scan import BrainMask, FitTensor
from nipype_conn.interfaces.tissues import SegmentTissues

__all__ = [
    "AtlasToGrid",
    "BrainMask",
    "EstimateResponse",
    "FitCsd",
    "FitTensor",
    "FodfGraphConnectome",
    "RegionsInMask",
    "SegmentTissues",
]
