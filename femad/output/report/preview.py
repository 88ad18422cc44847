"""What `femad check` draws: the study as it was read, before any solve."""

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from femad.fem.mesh.mesh import phase_labels
from femad.lab.specimen import Prepared
from femad.learn.experiments import Curve
from femad.learn.surface import front_quads
from femad.output.report.canvas import MEASURED, PALETTE, PREDICTED, WARNING, legend, literal, panel


def of_specimen(prepared: Prepared) -> Figure:
    specimen, dic = prepared.specimen, prepared.dic
    figure = Figure(figsize=(13, 4.8), layout="constrained")
    figure.suptitle(literal(specimen.name))
    shape, coverage, pairing = figure.subplots(1, 3)
    points, (quads, cells) = np.asarray(specimen.mesh.points)[:, :2], front_quads(specimen.mesh)
    names, phases = np.unique(
        phase_labels(specimen.mesh, specimen.material or "mesh")[cells, 4].astype(str),
        return_inverse=True,
    )
    tints = np.array([PALETTE[(index + 4) % len(PALETTE)] + "80" for index in range(len(names))])
    shape.add_collection(
        PolyCollection(
            list(points[quads]), facecolors=tints[phases], edgecolors="#00000060", linewidths=0.2
        )
    )
    handles: list = [Patch(color=tint, label=literal(name)) for tint, name in zip(tints, names)]
    for grip, colour in zip(prepared.grips, 4 * (MEASURED, PALETTE[2], PALETTE[3])):
        handles += shape.plot(
            *points[grip.nodes].T,
            "s",
            ms=3,
            color=colour,
            label=literal(f"{grip.name} ({grip.kind})"),
        )
    figure.legend(handles=handles, loc="outside lower left", ncols=6, fontsize=9, frameon=False)
    shape.set(title="Mesh, phases and grips", xlabel="x [mm]", ylabel="y [mm]", aspect="equal")

    coverage.add_collection(
        PolyCollection(list(points[quads]), facecolors="#dddddd", edgecolors="#dddddd")
    )
    if dic is not None:
        shown = np.random.default_rng(0).permutation(len(dic.points))[:20_000]
        valid = 100 * np.isfinite(dic.displacements[:, shown, 0]).mean(axis=0)
        dots = coverage.scatter(
            *dic.points[shown].T,
            s=min(12, 12_000 / len(shown)),
            c=valid,
            vmin=0,
            vmax=100,
            cmap="viridis_r",
        )
        figure.colorbar(dots, ax=coverage, label="Valid frames [%]", shrink=0.8)
    coverage.autoscale_view()
    coverage.set(title="DIC coverage" if dic else "No DIC", xlabel="x [mm]", aspect="equal")

    method = prepared.pairing.method if prepared.pairing else None
    along, label = np.abs(prepared.travel), "Travel [mm]"
    if prepared.pairing and prepared.pairing.branch and prepared.force is not None:
        record = prepared.pairing.branch
        pairing.plot(*record, color=PREDICTED, label="machine record")
        if method == "time":
            along = np.interp(
                np.abs(prepared.force), np.maximum.accumulate(np.abs(record[1])), record[0]
            )
            label = "Time [s]"
    if prepared.force is not None:
        pairing.plot(along, prepared.force, "o", color=WARNING, label="load steps")
        legend(pairing, "best")
    title = (
        "No force"
        if prepared.force is None
        else f"Force, paired by {method}"
        if method
        else "Force"
    )
    pairing.set(title=title, xlabel=label, ylabel="Force [N]")
    return figure


def of_curve(curve: Curve) -> Figure:
    across = "Amount of shear" if curve.mode == "simple-shear" else "Stretch"
    figure, axes = panel(f"{curve.name}: {curve.mode}", across, "Nominal stress [MPa]")
    axes.plot(curve.stretch, curve.stress, "o", color=MEASURED, ms=4, mfc="none")
    return figure
