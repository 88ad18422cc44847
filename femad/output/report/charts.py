"""Line charts and distributions of a fit."""

import equinox as eqx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from femad.lab.records.stretch_path import PathStretches
from femad.learn.experiments import Curve
from femad.learn.fit import Fit
from femad.learn.observations import Forces
from femad.models import coverage
from femad.models.homogeneous import Mode, nominal_stress
from femad.models.laws.white_box import TERMS, WhiteBoxCANN
from femad.output.report.canvas import MEASURED, PALETTE, PREDICTED, WARNING, legend, literal, panel
from femad.output.results import Results

Figures = dict[str, Figure]


def training(fit: Fit) -> Figures:
    figure, axes = panel("Loss", "Iteration", "Loss")
    names = [name for name in fit.history[0] if any(it.get(name) for it in fit.history)]
    for name in names[:8]:
        axes.plot([it.get(name, np.nan) for it in fit.history], label=literal(name))
    axes.plot([sum(it.values()) for it in fit.history], color=MEASURED, label="total")
    axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(axes, "upper right")
    figures = {"loss": figure}
    if fit.candidates:
        figures["terms"], axes = panel(
            "Error against the number of terms", "Terms", "Training error [%]"
        )
        sizes, errors, chosen = np.array(
            [(it.size, 100 * it.error, it.chosen) for it in fit.candidates]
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
            across = "Amount of shear" if it.mode == "simple-shear" else "Stretch"
            figures[f"stress/{name}"], axes = panel(title, across, "Nominal stress [MPa]")
            (material,) = prediction.invariants
            band = (
                bands.stress_band(it.mode, it.stretch, material)
                if bands and material in bands.parameters
                else None
            )
            _against(axes, it.stretch, it.stress, prediction.values[0], outside, band)
            continue
        for observation, values in zip(it.observations, prediction.values):
            if isinstance(observation, Forces) and f"force/{name}" not in figures:
                travel = results.travel(name)
                figures[f"force/{name}"], axes = panel(
                    title, "Load step" if travel is None else "Travel [mm]", "Force [N]"
                )
                along = np.arange(1, it.steps + 1) if travel is None else travel
                _against(
                    axes,
                    along,
                    observation.measured,
                    values,
                    outside,
                    bands.forces.get(name) if bands else None,
                )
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


def _against(
    axes: Axes,
    x: np.ndarray,
    measured: np.ndarray,
    predicted: np.ndarray,
    outside: np.ndarray,
    band: tuple | None,
) -> None:
    order = np.argsort(x)
    if band is not None:
        axes.fill_between(
            x[order],
            *(it[order] for it in band),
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


def laws(results: Results) -> Figures:
    """Each law in the three standard tests, stacked by term where it has terms."""
    figures, bands = {}, results.fit and results.fit.uncertainty
    for name, law in results.laws.items():
        limits = results.trained_range.get(name)
        stretches = np.linspace(
            1, 1 + 1.2 * max(max(limits.values()) - 1, 0.05) if limits else 2.0, 33
        )
        for mode in coverage.TESTS:
            figures[f"law/{name}/{mode}"], axes = panel(
                f"{name}: {mode}", "Stretch", "Nominal stress [MPa]"
            )
            stress = np.asarray(nominal_stress(law, mode, stretches))
            if isinstance(law, WhiteBoxCANN):
                _stack_terms(axes, law, mode, stretches)
            axes.plot(stretches, stress, color=MEASURED)
            if bands and name in bands.parameters:
                low, high = bands.stress_band(mode, stretches, name)
                axes.plot(stretches, low, stretches, high, color=MEASURED, lw=0.8, ls="--")
                axes.lines[-1].set_label("95 % band")
            if limits:
                axes.axvspan(
                    limits[mode],
                    stretches[-1],
                    fc="none",
                    ec=WARNING,
                    hatch="//",
                    alpha=0.3,
                    lw=0,
                    label="outside the trained range",
                )
            finite = stress[np.isfinite(stress)]
            axes.set(
                xlim=(1, stretches[-1]),
                ylim=(0, 1.5 * min(finite.max(), 6 * np.median(finite)) or None),
            )
            if axes.get_legend_handles_labels()[0]:
                legend(axes)
    return figures


def _stack_terms(axes: Axes, law: WhiteBoxCANN, mode: Mode, stretches: np.ndarray) -> None:
    weights = np.asarray(law.weights)
    present = np.flatnonzero(weights)
    alone = [
        eqx.tree_at(lambda it: it.weights, law, weights * (np.arange(len(TERMS)) == k))
        for k in present
    ]
    stresses = [np.asarray(nominal_stress(it, mode, stretches)) for it in alone]
    axes.stackplot(
        stretches,
        stresses,
        labels=[TERMS[k].label for k in present],
        colors=[PALETTE[k] for k in present],
        alpha=0.6,
    )


def coverage_of(results: Results) -> Figures:
    """Where the experiments lie in the plane of the invariants, and how far they stretch."""
    figures = {}
    for material in results.laws:
        pools: dict[str, list[np.ndarray]] = {}
        for it in results.predictions.values():
            if material in it.invariants:
                pools.setdefault(it.experiment.role, []).append(
                    it.invariants[material].reshape(-1, 2)
                )
        states = {role: np.concatenate(pool) for role, pool in sorted(pools.items())}
        states = {
            role: it[np.isfinite(it[:, 0])] for role, it in states.items() if np.isfinite(it).any()
        }
        if not states:
            continue
        figures[f"invariants/{material}"], plane = panel(f"{material}: invariant plane", "I1", "I2")
        figures[f"stretches/{material}"], histogram = panel(
            f"{material}: stretches", "Largest principal stretch", "Share of states"
        )
        everything = np.concatenate(list(states.values()))
        bins = np.linspace(1, coverage.principal_stretches(everything).max() + 1e-3, 31)
        for role, own in states.items():
            colour = PREDICTED if role == "train" else PALETTE[1]
            plane.plot(
                *own[:: len(own) // 8000 + 1].T,
                ".",
                ms=2 if len(own) > 300 else 6,
                color=colour,
                label=role,
            )
            histogram.hist(
                coverage.principal_stretches(own)[:, 0],
                bins,
                weights=np.full(len(own), 1 / len(own)),
                color=colour,
                alpha=0.6,
                label=role,
            )
        for mode, style in zip(coverage.TESTS, ("-", "--", ":")):
            plane.plot(
                *coverage.mode_invariants(mode, np.linspace(1, 1.3 * bins[-1], 80)).T,
                style,
                color="#888888",
                lw=1,
                label=mode,
            )
        plane.set(
            **{
                f"{axis}lim": (3, 3.001 + 1.2 * (top - 3))
                for axis, top in zip("xy", everything.max(axis=0))
            }
        )
        legend(plane, "lower right")
        legend(histogram, "upper right")
    return figures


def error_distributions(results: Results) -> Figures:
    """The central 90 % of the pointwise relative errors, as in the paper."""
    figures = {}
    compared = {
        name: it
        for name, it in results.comparisons.items()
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
