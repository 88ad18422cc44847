"""Case 2: Meunier's measured curves, and a simulated five-hole plate with one stretch profile."""

import numpy as np
from cases import arguments, fit
from common import NETWORKS, data_folder, table, write_toml

import femad

# The true geometry isn't available, so this one is made after the paper's description.
CENTRES = [[47.5, 21.0], [14.0, 23.0], [31.5, 40.5], [47.5, 59.0], [14.5, 58.0]]
PATH = {"file": "path.csv", "start": [0.0, 23.836], "end": [62.0, 20.134]}  # through the first two
PLATE = {
    "name": "TT",
    "thickness": 1.75,
    "outline": {
        "rectangle": [[0, 0], [62, 82.5]],
        "holes": [{"centre": centre, "radius": 10.0} for centre in CENTRES],
        "slits": [{"start": CENTRES[0], "end": CENTRES[2], "width": 0.1}],
    },
    "cell_size": 1.35,
    "travel": 57.3,
    "stretch_path": PATH,
}
TESTS = {
    "UT": ("UT", "uniaxial", [1, 9]),
    "UC": ("UT", "uniaxial", [0, 1]),
    "PS": ("PS", "pure-shear", [1, 9]),
    "BL": ("ET", "equibiaxial", [1, 9]),
}


def write_profile(distance, stretch):
    np.savetxt(
        out / "path.csv",
        np.column_stack([distance, stretch]),
        delimiter=",",
        header="distance [mm],stretch",
        comments="",
    )


out, source = arguments(__doc__, "case2").out, data_folder() / "curves/meunier"
curves = [
    {
        "name": name,
        "mode": mode,
        "file": str(source / folder / "stress_stretch.txt"),
        "columns": {"stress": 1, "stretch": 2},
        "unit": "MPa",
        "range": span,
    }
    for name, (folder, mode, span) in TESTS.items()
]

# The plate's true law is a fit to all four curves. A placeholder profile sets the path's points.
materials = {"materials": {"silicone": "white-box"}}
truth = (
    femad.read_study(write_toml(out / "truth.toml", materials | {"curves": curves}))
    .fit(uncertainty=False)
    .laws
)
write_profile(np.linspace(0, 62.1, 400), np.ones(400))
fine = PLATE | {"cell_size": PLATE["cell_size"] / 1.5, "force": 1.0}
(specimen,) = femad.read_study(
    write_toml(out / "fine.toml", materials | {"specimens": [fine]})
).experiments
(force,), (stretch,) = femad.predict(truth, specimen)["TT"].values
rng = np.random.default_rng(0)
write_profile(
    np.linalg.norm(specimen.observations[1].points - PATH["start"], axis=1),
    stretch * rng.normal(1, 0.01, len(stretch)),
)
plate = PLATE | {"force": float(force * rng.normal(1, 0.005))}
(coarse,) = femad.read_study(
    write_toml(out / "plate.toml", materials | {"specimens": [plate]})
).experiments
print(f"{len(coarse.mesh.cells)} cells, simulated on {len(specimen.mesh.cells)}; {force:.1f} N")

rows = []
for train in (["TT"], ["UT", "PS"], ["UT"]):
    for law in NETWORKS:
        it = fit(out, ["silicone"], law, train, [plate], curves)
        rows.append(
            [
                law,
                ", ".join(train),
                *(it[name]["stress"] for name in TESTS),
                it["TT"]["force"],
                it["TT"]["path"],
            ]
        )
print("\nThe curves are measured, and TT is simulated; errors in per cent.\n")
table(["Law", "Trained on", *TESTS, "TT force", "TT stretch"], rows)
