"""Line charts and distributions of a fit."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from femad.lab.records.stretch_path import PathStretches
from femad.learn.experiments import Curve, labels_of
from femad.learn.fit import Fit
from femad.learn.observations import Forces
from femad.learn.predict import Prediction
from femad.models.law import has_history
from femad.output.report.canvas import MEASURED, PREDICTED, WARNING, legend, literal, panel
from femad.output.results import Results

Figures = dict[str, Figure]


def training(fit: Fit) -> Figures:
    figure, axes = panel("Loss", "Iteration", "Loss")
    names = [name for name in fit.history[0] if any(losses.get(name) for losses in fit.history)]
    for name in names[:8]:
        axes.plot([losses.get(name, np.nan) for losses in fit.history], label=literal(name))
    axes.plot([sum(losses.values()) for losses in fit.history], color=MEASURED, label="total")
    axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(axes, "upper right")
    figures = {"loss": figure}
    if fit.candidates:
        figures["terms"], axes = panel(
            "Error against the number of terms", "Terms", "Training error [%]"
        )
        sizes, errors, chosen = np.array(
            [
                (candidate.size, 100 * candidate.error, candidate.chosen)
                for candidate in fit.candidates
            ]
        ).T
        axes.plot(sizes, errors, "o-", color=PREDICTED)
        axes.plot(
            sizes[chosen > 0],
            errors[chosen > 0],
            "o",
            color=WARNING,
            ms=12,
            mfc="none",
            label="chosen",
        )
        axes.set(ylim=(0, 1.15 * errors.max()), xticks=sizes)
        legend(axes, "lower left")
    return figures


def measurements(results: Results) -> Figures:
    """Forces, stress curves and path profiles, each against its prediction."""
    figures, bands = {}, results.fit and results.fit.uncertainty
    for name, prediction in results.predictions.items():
        it, outside = prediction.experiment, results.outside[name]
        title = f"{name} ({it.role})"
        if isinstance(it, Curve):
            figures |= _of_curve(it, prediction, results)
            continue
        setup, forces = results.setup(name), 0
        for label, observation, values in zip(labels_of(it), it.observations, prediction.values):
            if isinstance(observation, Forces):
                key = f"{name}: {label}" if forces else name
                abscissae = (
                    {"Travel [mm]": setup.travel[forces]}
                    if setup
                    else {"Load step": np.arange(1, it.steps + 1)}
                )
                abscissae |= {} if it.time is None else {"Time [s]": it.time}
                for kind, (across, along) in zip(("force", "history"), abscissae.items()):
                    figures[f"{kind}/{key}"], axes = panel(
                        f"{key} ({it.role})", across, "Force [N]"
                    )
                    _against(
                        axes,
                        along,
                        observation.measured,
                        values,
                        outside,
                        bands.forces.get(key) if bands else None,
                    )
                forces += 1
            if isinstance(observation, PathStretches):
                figures[f"path/{name}"], axes = panel(
                    title, "Distance along the path [mm]", "Largest stretch"
                )
                along = np.linalg.norm(observation.points - observation.points[0], axis=1)
                gaps = np.flatnonzero(np.diff(along) > 4 * np.median(np.diff(along))) + 1
                for rows, colour, label in (
                    (observation.measured, MEASURED, "measured, smoothed"),
                    (values, PREDICTED, "predicted"),
                ):
                    axes.plot(
                        np.insert(along, gaps, np.nan),
                        np.insert(rows[-1], gaps, np.nan),
                        color=colour,
                        label=label,
                    )
                legend(axes, "best")
    return figures


def _of_curve(curve: Curve, prediction: Prediction, results: Results) -> Figures:
    (material,), bands, figures = prediction.invariants, results.fit and results.fit.uncertainty, {}
    columns = [
        own.reshape(len(own), -1).T for own in (curve.stretch, curve.stress, prediction.values[0])
    ]
    band = None
    if bands and material in bands.parameters and not has_history(results.laws[material]):
        band = np.reshape(
            bands.stress_band(curve.mode, curve.stretch, material, axes=curve.axes),
            (2, len(curve.stress), -1),
        )
    for index, (stretch, measured, predicted) in enumerate(zip(*columns)):
        key = f"{curve.name}: {curve.axes[index]}" if curve.mode == "biaxial" else curve.name
        across = "Amount of shear" if curve.mode == "simple-shear" else "Stretch"
        # A held axis is drawn against the one that moves.
        abscissae = {across: stretch if np.ptp(stretch) > 1e-3 else columns[0][index - 1]}
        abscissae |= {} if curve.time is None else {"Time [s]": curve.time}
        for kind, (label, along) in zip(("stress", "history"), abscissae.items()):
            figures[f"{kind}/{key}"], axes = panel(
                f"{key} ({curve.role})", label, "Nominal stress [MPa]"
            )
            own = None if band is None else tuple(band[..., index])
            _against(
                axes,
                along,
                measured,
                predicted,
                results.outside[curve.name],
                own,
                curve.time is not None or has_history(results.laws[material]),
            )
    return figures


def _against(
    axes: Axes,
    x: np.ndarray,
    measured: np.ndarray,
    predicted: np.ndarray,
    outside: np.ndarray,
    band: tuple | None,
    in_order: bool = True,
) -> None:
    order = np.arange(len(x)) if in_order else np.argsort(x)
    if band is not None:
        axes.fill_between(
            x[order],
            *(edge[order] for edge in band),
            color=PREDICTED,
            alpha=0.2,
            lw=0,
            label="95 % band",
        )
    axes.plot(x, measured, "o", color=MEASURED, ms=4, mfc="none", label="measured")
    axes.plot(x[order], predicted[order], ".-", color=PREDICTED, ms=3, label="predicted")
    if outside.any():
        axes.plot(
            x[outside], predicted[outside], "x", color=WARNING, label="outside the trained range"
        )
    low, high = min(np.nanmin(measured), 0), max(np.nanmax(measured), 0)
    axes.set_ylim(low - 0.3 * (high - low) * (low < 0), high + 0.3 * (high - low))
    legend(axes)


def error_distributions(results: Results) -> Figures:
    """The central 90 % of the pointwise relative errors, as in the paper."""
    figures = {}
    compared = {
        name: comparison
        for name, comparison in results.comparisons.items()
        if not results.predictions[name].failure
    }
    for kind in ("displacement", "stretch") if compared else ():
        figures[f"errors/{kind}"], axes = panel(
            f"Pointwise error of the {kind}", "", "Relative error [%]"
        )
        for position, comparison in enumerate(compared.values()):
            errors = (comparison.along if kind == "displacement" else comparison.stretch).pointwise
            if errors.size:
                central = 100 * np.quantile(errors, np.linspace(0.05, 0.95, 201))
                axes.violinplot(
                    [central + np.linspace(0, 1e-12, 201)],
                    [position],
                    showmedians=True,
                    showextrema=False,
                )
        axes.set_xticks(
            range(len(compared)),
            map(literal, compared),
            rotation=90 * (len(compared) > 3),
            fontsize=8 if len(compared) < 9 else 6,
        )
    return figures
