"""Case 1, simulated: uniaxial tension, pure shear, and two perforated plates."""

import tomllib

import numpy as np
from cases import arguments, fit
from common import NETWORKS, table, write_toml

import femad

# The truth is a Gent law, which neither network can hold exactly. The holes are invented.
TRUTH = {"law": "gent", "mu": 0.45, "jm": 50.0}
HOLES = {
    "TT1": [
        (14, 13, 7, 4, 20),
        (36, 22, 6, 4, 100),
        (20, 38, 8, 4, -25),
        (39, 48, 5, 5, 0),
        (12, 60, 6, 4, 60),
        (32, 68, 7, 4, 35),
    ],
    "TT2": [(16, 20, 8, 5, -30), (33, 42, 9, 5, 15), (17, 62, 6, 6, 0)],
}


def plate(name):
    holes = [
        {"centre": [x, y], "radius": [a, b], "angle": angle} for x, y, a, b, angle in HOLES[name]
    ]
    outline = {"rectangle": [[0, 0], [50, 80]], "holes": holes}
    return {
        "name": name,
        "thickness": 2.5,
        "outline": outline,
        "travel": 90.0,
        "steps": 11,
        "cell_size": 1.65,
        "dic_spacing": 1.2,
    }


out = arguments(__doc__, "case1").out
design = write_toml(
    out / "design.toml",
    {"materials": {"rubber": TRUTH}, "specimens": [plate(name) for name in HOLES]},
)
path = femad.simulate(design, out)
specimens = tomllib.loads(path.read_text())["specimens"]
truth = femad.load(out / "true_model.json")["rubber"]
print(
    {found.name: f"{len(found.mesh.cells)} cells" for found in femad.read_study(path).experiments}
)
curves, rng = [], np.random.default_rng(0)
for name, mode, largest in (("UT", "uniaxial", 3.5), ("PS", "pure-shear", 2.5)):
    stretch = np.linspace(1, largest, 30)
    stress = np.asarray(femad.nominal_stress(truth, mode, stretch)) * rng.normal(1, 0.01, 30)
    np.savetxt(
        out / f"{name}.csv",
        np.column_stack([stretch, stress]),
        delimiter=",",
        header="stretch,stress [MPa]",
        comments="",
    )
    curves.append({"name": name, "mode": mode, "file": f"{name}.csv"})

rows = []
for train in (["TT1"], ["UT", "PS"], ["UT"]):
    for law in NETWORKS:
        it = fit(out, ["rubber"], law, train, specimens, curves)
        medians = [it["TT2"][f"median_{kind}"] for kind in ("displacement", "stretch")]
        rows.append(
            [
                law,
                ", ".join(train),
                it["UT"]["stress"],
                it["PS"]["stress"],
                it["TT1"]["force"],
                it["TT2"]["force"],
                *medians,
            ]
        )
print("\nAll simulated; errors in per cent.\n")
table(
    [
        "Law",
        "Trained on",
        "UT",
        "PS",
        "TT1 force",
        "TT2 force",
        "TT2 median uy",
        "TT2 median stretch",
    ],
    rows,
)
