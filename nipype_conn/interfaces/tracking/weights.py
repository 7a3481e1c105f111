"""Interfaces that weight streamlines."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from nipype.interfaces.base import File, TraitedSpec

from nipype_conn.api.tracking import fod_and_tissues, warn_if_uniform
from nipype_conn.core.atomic import writing
from nipype_conn.core.errors import InputError, log
from nipype_conn.core.grid import Image
from nipype_conn.core.records import Facts
from nipype_conn.engines.engine import choose_engine
from nipype_conn.engines.records import SIFT2
from nipype_conn.interfaces.base import Step, input_file
from nipype_conn.interfaces.engine_inputs import EngineInputSpec
from nipype_conn.interfaces.specs import FodInputSpec
from nipype_conn.interfaces.tracking.tractography import WholeBrainSeeds, WholeBrainSeedsInputSpec
from nipype_conn.io.tractograms import read_streamlines
from nipype_conn.io.weights import weights_as_text

if TYPE_CHECKING:
    from nipype_conn.tracking.weights.visits import FixelVisits


class VisitsInputSpec(FodInputSpec):
    """Streamlines, and the fibres that they pass."""

    tractogram_file = input_file("whole-brain streamlines: .tck, .trk or .trx", mandatory=False)
    visits_file = input_file("from Tractography, in place of those", mandatory=False)
    tissues_file = input_file("as given to Tractography", mandatory=False)


class VisitsStep(Step):
    """A step that needs the lengths of streamlines in fixels."""

    def _tractogram(self) -> Path:
        if (path := self._optional_path("tractogram_file")) is None:
            raise InputError("there are no streamlines to weight; give tractogram_file")
        return path

    def _images(self) -> tuple[Image, Image | None]:
        fod, _, tissues = fod_and_tissues(
            self._path("fod_file"),
            self.inputs.sh_basis,
            self._path("mask_file"),
            self._optional_path("tissues_file"),
        )
        return fod, tissues

    @contextmanager
    def _visits(self) -> Iterator["FixelVisits"]:
        from nipype_conn.tracking.weights.mapping import mapped_visits
        from nipype_conn.tracking.weights.visits import read_visits

        if given := self._optional_path("visits_file"):
            yield read_visits(given)
            return
        streamlines = read_streamlines(self._tractogram())
        with mapped_visits(streamlines, *self._images(), self.inputs.num_threads) as visits:
            yield visits


class Sift2InputSpec(VisitsInputSpec, EngineInputSpec):
    """Streamlines, and the fODFs that they are to follow."""


class _Sift2OutputSpec(TraitedSpec):
    weights_file = File(exists=True, desc="a weight for each streamline, as text")


class Sift2(VisitsStep):
    """Weight streamlines so that their density follows the fODFs.

    Parameters
    ----------
    tractogram_file
        Streamlines in the scan's world space, in mm: .tck, .trk or .trx.
    visits_file
        Or else, except for ``mrtrix``, that output of `Tractography`.
    fod_file, sh_basis
        (x, y, z, coefficients) spherical harmonics in world space, and their basis.
    mask_file, tissues_file
        As given to `Tractography`.
    engine
        ``mrtrix`` runs ``tcksift2``; the others our own code.

    Outputs
    -------
    weights_file
        A weight for each streamline, as text. Times the finding ``Mu`` and the fODFs' voxel volume,
        they are cross-sections in mm².

    References
    ----------
    Smith RE, Tournier J-D, Calamante F, Connelly A. NeuroImage 119 (2015) 338-351.
    doi:10.1016/j.neuroimage.2015.06.092
    """

    record = SIFT2
    input_spec = Sift2InputSpec
    output_spec = _Sift2OutputSpec

    def _compute(self) -> Facts:
        from nipype_conn.tracking.weights.sift2 import sift2

        engine = choose_engine(self.inputs.engine)
        threads = self.inputs.num_threads
        if engine.is_in_process and self._optional("visits_file"):
            with self._visits() as visits:
                weights, mu = sift2(visits, threads)
        else:
            weights, mu = engine.sift2(self._tractogram(), *self._images(), threads)
        warn_if_uniform(weights)
        with writing(self._output("weights_file", "weights.txt")) as stream:
            stream.writelines(weights_as_text(weights))
        return {"Engine": engine.name, "Mu": mu}


class _SeedsInputSpec(WholeBrainSeedsInputSpec):
    mask_file = input_file("white matter", mandatory=False)


class OptionalSeeds(WholeBrainSeeds):
    """For a script's own tractogram, which may come with no fODFs: gives nothing without a mask."""

    input_spec = _SeedsInputSpec

    def _compute(self) -> None:
        if self._optional_path("mask_file"):
            super()._compute()


class _Sift2InputSpec(Sift2InputSpec):
    fod_file = input_file("fODF harmonics in world space", mandatory=False)
    mask_file = input_file("tracking mask on the same grid", mandatory=False)


class OptionalSift2(Sift2):
    """Gives nothing but a warning without fODFs and a mask."""

    input_spec = _Sift2InputSpec

    def _compute(self) -> Facts:
        if self._optional_path("fod_file") and self._optional_path("mask_file"):
            return super()._compute()
        log.warning("the sift2 matrix is left out: it needs fod_file and mask_file")
        return {}
