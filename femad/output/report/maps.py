"""Measured, predicted and error maps of a specimen's displacement and stretch."""

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from femad.lab.dic.series import spacing
from femad.output.report.canvas import literal
from femad.output.results import Comparison

_PIXELS = 200


class Maps:
    """Over the undeformed specimen, at any load step."""

    def __init__(self, name: str, comparison: Comparison):
        self.name, self.pairs = name, (comparison.along, comparison.stretch)
        points, pitch = comparison.points, spacing(comparison.points)
        low, high = points.min(axis=0) - pitch / 2, points.max(axis=0) + pitch / 2
        counts = np.maximum(_PIXELS * (high - low) / (high - low).max(), 8).astype(int)
        raster = np.stack(np.meshgrid(*map(np.linspace, low, high, counts)), axis=-1)
        self.nearest = KDTree(points).query(raster, distance_upper_bound=0.9 * pitch)[1]

        self.aspect = float(np.clip(counts[1] / counts[0], 0.4, 1.7))
        self.extent = low[0], high[0], low[1], high[1]
        self.quantities = f"u{'xy'[comparison.axis]} [mm]", "stretch"

    def at(self, step: int) -> Figure:
        figure = Figure(figsize=(9, 1.2 + 4.2 * self.aspect))
        steps = len(self.pairs[0].measured)
        figure.subplots_adjust(
            left=0.02, right=0.93, bottom=0.02, top=0.88, wspace=0.26, hspace=0.18
        )
        figure.suptitle(
            f"{literal(self.name)}, load step {step % steps + 1} of {steps}", fontsize=11
        )
        grid = figure.subplots(2, 3)
        for row, (pair, quantity) in enumerate(zip(self.pairs, self.quantities)):
            predicted, measured = pair.predicted[step], pair.measured[step]
            span = np.nanquantile(np.append(measured, np.nanmean(pair.measured)), [0.005, 0.995])
            error = np.quantile(np.nan_to_num(np.abs(predicted - measured)), 0.99) + 1e-9
            panels = (
                ("Measured", measured, span, "viridis"),
                ("Predicted", predicted, span, "viridis"),
                ("Error in", predicted - measured, (-error, error), "RdBu_r"),
            )
            for column, (title, values, limits, colours) in enumerate(panels):
                axes, raster = grid[row, column], np.append(values, np.nan)[self.nearest]
                style = {"origin": "lower", "extent": self.extent, "interpolation": "nearest"}
                image = axes.imshow(raster, colours, clim=limits, **style)
                axes.set_title(f"{title} {quantity}", fontsize=10, y=1.0)
                axes.set_axis_off()
                bar = figure.colorbar(image, ax=axes, fraction=0.06, shrink=0.9)
                bar.ax.tick_params(labelsize=8)
        return figure
