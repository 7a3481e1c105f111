"""Find slices that are far darker than their prediction, and give them its values.

References
----------
Andersson JLR, Graham MS, Zsoldos E, Sotiropoulos SN. NeuroImage 141 (2016) 556-572.
doi:10.1016/j.neuroimage.2016.06.058
"""

import numpy as np

from nipype_conn.anatomy.warping import blurred
from nipype_conn.core.grid import Image
from nipype_conn.core.threads import chunks, map_threads
from nipype_conn.preprocessing.prediction import bands_of, fill_with_mean, prediction_weights
from nipype_conn.preprocessing.shells import Shell
from nipype_conn.preprocessing.warps import Points, Projection, thinned

_DEVIATIONS = 4.0
_LEAST_LOSS = 0.1
_LOSS_AMONG_FEW = 0.25  # where too few volumes show how much a slice varies
_FEW = 6
_LEAST_SLICE = 0.01  # of the largest, by its predicted signal
_USUAL = 70  # a percentile above the middle, since slices only ever lose signal
_BACKGROUND = 15  # a percentile of the points, of which more than that lie outside the brain
_VARIANCE_FLOOR = 0.2  # of the mean
_LINE_SPACING_MM = 4.0
_MOST_SAMPLES = 50_000


def replace_dropouts(shell: Shell, points: Points, field: Image, threads: int) -> np.ndarray:
    """Judge every slice anew, as it was acquired, and change the run's volumes in place.

    Returns
    -------
    (volumes, slices) array
        Each slice's signal over what was predicted; NaN where it has too little brain to tell.
    """
    axis = shell.run.encoding.slice_axis
    if len(shell.numbers) < 2:
        return np.full((len(shell.numbers), shell.run.grid.shape[axis]), np.nan)
    predictor = _Predictor(shell, points, field, threads)
    for (place, index), original in shell.dropped.items():
        _slices(shell, place)[index] = original
    places = range(len(shell.numbers))
    measured, expected = np.stack(map_threads(predictor.slice_sums, places, threads), axis=1)
    is_large = expected > _LEAST_SLICE * expected.max()
    ratios = np.where(is_large, shell.undenoised * measured / expected.clip(1e-30), np.nan)
    gains = np.array([_gain(own) for own in ratios])
    ratios /= gains[:, None]
    lost = 1 - ratios > _limits(ratios, expected)

    shell.dropped = {
        (place, index): _slices(shell, place)[index].copy()
        for place, index in np.argwhere(lost).tolist()
    }

    def mend(place: int) -> None:
        prediction = predictor.as_acquired(place, whole)
        replaced = lost[place, :, None, None] & (prediction > 0)
        _slices(shell, place)[replaced] = gains[place] * prediction[replaced]

    if lost.any():
        whole = Projection(field, shell.run.grid, predictor.phase_axis)
        map_threads(mend, np.flatnonzero(lost.any(axis=1)).tolist(), threads)
    return ratios


def _slices(shell: Shell, place: int) -> np.ndarray:
    """View a volume as (slices, rows, columns)."""
    return np.moveaxis(shell.run.volumes[shell.numbers[place]], shell.run.encoding.slice_axis, 0)


def _gain(ratios: np.ndarray) -> float:
    """Return a volume's own brightness; 1 if it has lost most of its signal everywhere."""
    known = ratios[np.isfinite(ratios)]
    usual = np.percentile(known, _USUAL) if len(known) else 0
    return float(np.median(known[known > (1 - _LEAST_LOSS) * usual])) if usual > 0.5 else 1.0


def _limits(ratios: np.ndarray, expected: np.ndarray) -> np.ndarray | float:
    """Return the loss that each slice may show by chance, which is more in a small one."""
    if len(ratios) < _FEW or np.isnan(ratios).all():
        return _LOSS_AMONG_FEW
    sizes = np.sqrt(expected / expected.max()).clip(1e-6)
    deviations = np.ma.masked_invalid(np.abs(ratios - 1) * sizes)
    by_slice = np.ma.median(deviations, axis=0).filled(0)
    spread = 1.4826 * np.maximum(by_slice, np.ma.median(deviations)) / sizes
    return (_DEVIATIONS * spread).clip(_LEAST_LOSS)


class _Predictor:
    """Predicts a shell's volumes from the others, as they stand now."""

    def __init__(self, shell: Shell, points: Points, field: Image, threads: int) -> None:
        self._shell = shell
        self._points = points
        signal = shell.sample(shell.images(), points, threads)
        fill_with_mean(signal)
        weights = prediction_weights(
            bands_of(shell.gradients), signal[:, :: 1 + signal.shape[1] // _MOST_SAMPLES]
        )

        def predict(some: slice) -> np.ndarray:
            predictions = (weights @ signal[:, some]).clip(0)
            errors = np.abs(signal[:, some] - predictions).mean(axis=0)
            signal[:, some] = predictions
            return errors

        errors = np.hstack(map_threads(predict, chunks(signal.shape[1], _MOST_SAMPLES), threads))
        self._predictions = signal
        # The noise around the brain does not drop out with it.
        self._floor = np.percentile(signal[0], _BACKGROUND)
        variance = blurred(points.as_volume(errors**2), 1)[points.inside]
        self._precision = 1 / (variance / (variance.mean() + 1e-20) + np.float32(_VARIANCE_FLOOR))

        self._slice_axis, phase_axis, *_ = shell.run.encoding
        # If that is unknown, nothing is distorted, and any axis of the slices will do.
        self.phase_axis = (self._slice_axis + 1) % 3 if phase_axis is None else phase_axis
        # Lines along it are warped one by one, and some of them show a slice's loss.
        self._spacings = np.full(3, _LINE_SPACING_MM)
        self._spacings[[self._slice_axis, self.phase_axis]] = 0
        some_lines = thinned(shell.run.image(0), self._spacings).grid
        self._sparse = Projection(field, some_lines, self.phase_axis)

    def as_acquired(self, place: int, projection: Projection) -> np.ndarray:
        """Return a volume's prediction as (slices, rows, columns); 0 far from the brain."""
        return self._shown(self._predictions[place], place, projection)

    def slice_sums(self, place: int) -> np.ndarray:
        """Return each slice's measured and predicted signal, where that is bright and sure."""
        volume = self._shell.run.image(self._shell.numbers[place])
        measured = np.moveaxis(thinned(volume, self._spacings).data, self._slice_axis, 0)
        above_noise = (self._predictions[place] - self._floor).clip(0)
        weights = self._shown(above_noise * self._precision, place, self._sparse)
        return np.sum(
            [measured, self.as_acquired(place, self._sparse)] * weights[None], (2, 3), float
        )

    def _shown(self, values: np.ndarray, place: int, projection: Projection) -> np.ndarray:
        image = projection.show(self._points.as_volume(values), self._shell.warps[place])
        return np.moveaxis(image, self._slice_axis, 0)
