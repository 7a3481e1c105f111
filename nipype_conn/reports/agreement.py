"""How far the methods agree with each other, and with distance."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nipype_conn.reports.matrix_figures import fitting_scale, tick_format
from nipype_conn.reports.pages import WIDTH_INCHES
from nipype_conn.statistics.group import pair_values, rank_correlation

_MOST_POINTS = 20_000
_TABLES = {"left": 0.12, "right": 0.99, "bottom": 0.52, "top": 0.95, "wspace": 0.35}
_SCATTERS = {"left": 0.05, "right": 0.98, "wspace": 0.4}


def draw_agreement(matrices: dict[str, np.ndarray], centres: np.ndarray) -> Figure:
    """Draw each method against distance; and, if there are several, their rank correlations."""
    distance = pair_values(np.linalg.norm(centres[:, None] - centres, axis=2))
    values = {title: pair_values(matrix) for title, matrix in matrices.items()}
    several = len(values) > 1
    inches = 6 if several else 2.6
    # Fixed margins: a constrained layout would draw the figure twice.
    figure = Figure(figsize=(WIDTH_INCHES, inches))
    if several:
        plain, partial = figure.subplots(1, 2, gridspec_kw=_TABLES)
        _correlations(plain, {**values, "Nearness": -distance}, None, "Rank correlation")
        _correlations(partial, values, distance, "The same, with distance held constant")
    margins = _SCATTERS | {"bottom": 0.45 / inches, "top": 2.15 / inches}
    row = figure.subplots(1, max(len(values), 3), gridspec_kw=margins)
    for axes, (title, strengths) in zip(row, values.items(), strict=False):
        shown = np.flatnonzero(strengths > 0)[:: 1 + len(strengths) // _MOST_POINTS]
        size = np.clip(3000 / max(len(shown), 1), 1.5, 14)
        axes.scatter(distance[shown], strengths[shown], size, "#0072b2", alpha=0.4, linewidths=0)
        if powers := tick_format(fitting_scale(matrices[title])):
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter(powers)
            axes.minorticks_off()
        empty = (strengths == 0).sum() / max(np.isfinite(strengths).sum(), 1)
        r = rank_correlation(strengths, distance)
        axes.set(title=f"{title}\nr = {r:.2f}; {empty:.0%} empty", xlabel="distance (mm)")
    for axes in row[len(values) :]:
        axes.set_axis_off()
    return figure


def _correlations(
    axes: Axes, values: dict[str, np.ndarray], given: np.ndarray | None, title: str
) -> None:
    titles = list(values)
    series = list(values.values())
    table = np.full((len(series) - 1,) * 2, np.nan)
    for row, column in np.transpose(np.tril_indices(len(table))):
        r = table[row, column] = rank_correlation(series[row + 1], series[column], given)
        text = "n/a" if np.isnan(r) else f"{r:.2f}"
        colour = "white" if abs(r) > 0.6 else "black"
        axes.text(column, row, text, ha="center", va="center", color=colour, size=10)
    axes.imshow(table, cmap="RdBu", vmin=-1, vmax=1, aspect=0.6)
    narrow = [name.replace(" ", "\n").replace("-", "-\n") for name in titles[:-1]]
    axes.set_xticks(range(len(table)), narrow)
    axes.set_yticks(range(len(table)), titles[1:])
    axes.set_title(title)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
