"""Nipype interfaces. The names in ``__all__`` are public; the modules behind them are not."""

from nipype_conn.interfaces.fod import EstimateResponse, FitCsd
from nipype_conn.interfaces.fodf_graph import FodfGraphConnectome
from nipype_conn.interfaces.markov import MarkovConnectome, MarkovMask, MarkovOperator
from nipype_conn.interfaces.passthrough import PassthroughCounts, PieFigure
from nipype_conn.interfaces.qball import FitQball
from nipype_conn.interfaces.regions import AtlasToGrid, RegionsInMask
from nipype_conn.interfaces.scan import BrainMask, FitTensor
from nipype_conn.interfaces.seeding import MarkovTractograms, ParticleTractograms
from nipype_conn.interfaces.source_targets import SourceRegions, TargetRegions
from nipype_conn.interfaces.streamlines import StreamlineConnectome
from nipype_conn.interfaces.tissues import SegmentTissues
from nipype_conn.interfaces.tractography import Sift2, Tractography, WholeBrainSeeds

__all__ = [
    "AtlasToGrid",
    "BrainMask",
    "EstimateResponse",
    "FitCsd",
    "FitQball",
    "FitTensor",
    "FodfGraphConnectome",
    "MarkovConnectome",
    "MarkovMask",
    "MarkovOperator",
    "MarkovTractograms",
    "ParticleTractograms",
    "PassthroughCounts",
    "PieFigure",
    "RegionsInMask",
    "SegmentTissues",
    "Sift2",
    "SourceRegions",
    "StreamlineConnectome",
    "TargetRegions",
    "Tractography",
    "WholeBrainSeeds",
]
