"""Abaqus decks as the meshes of a study."""

import numpy as np
import pytest
from lab_files import read

import femad


def write_deck(folder, kind, cells, more):
    nodes = "".join(f"{3 * j + i + 1}, {5 * i}.D0, {10 * j}\n" for j in range(7) for i in range(3))
    rows = "".join(f"{k}, {', '.join(map(str, cell))}\n" for k, cell in enumerate(cells, 1))
    (folder / "m.inp").write_text(
        f"*Part, name=P\n*Node\n{nodes}*Element,\n type={kind}\n{rows}{more}"
    )


QUADS = [np.array([1, 2, 5, 4]) + i + 3 * j for j in range(6) for i in range(2)]
DECK = 'thickness = 2.0\nmesh = "m.inp"\ngrips = ["low", "Set-1"]\ntravel = 6.0\nforce = 5.3\n'
ASSEMBLY = """*Element, type=T2D2\n99, 1, 2\n*Nset, nset=Set-1, generate\n1, 21, 1
*Orientation, name=O, system=CYLINDRICAL\n0,0,0,0,0,1\n*End Part\n*Assembly, name=A
*Instance, name=P-1, part=P\n*End Instance\n*Nset, nset=Set-1, instance=P-1\n19, 20, 21
*Nset, nset=low\nP-1.1, P-1.2, P-1.3\n*End Assembly\n*Amplitude, name=A, input=a.txt\n"""


@pytest.mark.parametrize(
    ("kind", "cells", "held"),
    [("S4R5", QUADS, 6), ("CPE3", [q[k] for q in QUADS for k in ([0, 1, 2], [0, 2, 3])], 10)],
)
def test_abaqus_forms_and_triangles(tmp_path, kind, cells, held):
    write_deck(tmp_path, kind, cells, ASSEMBLY)
    setup, notes = read(tmp_path, DECK)
    assert [grip.nodes.sum() for grip in setup.grips] == [held, held]
    assert ("plane-strain elements" in notes) == (kind == "CPE3")
    rollers = DECK.replace(
        '"low", "Set-1"', '{ edge = "low", kind = "sliding" }, { edge = "Set-1", kind = "sliding" }'
    )
    found = femad.predict(
        femad.NeoHookean(0.5), read(tmp_path, rollers + 'plane = "strain"')[0].experiment
    )
    assert found["s"].values[0] == pytest.approx(10 * (1.1 - 1.1**-3))


def test_tabs_are_pulled_along_the_specimen(tmp_path):
    write_deck(
        tmp_path,
        "CPS4R",
        QUADS,
        "*Nset, nset=low, generate\n1, 9\n*Nset, nset=Set-1, generate\n13, 21\n",
    )
    assert [grip.outward.tolist() for grip in read(tmp_path, DECK)[0].grips] == [[0, -1], [0, 1]]
