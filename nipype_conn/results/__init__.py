"""Work with results from Python. The names in ``__all__`` are public; the modules are not."""

from nipype_conn.results.markov import MarkovTracker
from nipype_conn.results.tractogram import Tractogram

__all__ = ["MarkovTracker", "Tractogram"]
