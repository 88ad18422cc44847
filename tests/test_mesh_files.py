import meshio
import numpy as np
import pytest

import femad
from femad.fem.elements.hex8 import point_volumes
from femad.fem.mesh.mesh import phase_labels
from femad.lab import schema
from femad.lab.meshing.outline import mesh_outline

TWO_QUADS = """*NODE, NSET=low
10, 0, 0
20, 1, 0
30, 2, 0
*Node
40, 0, 1
50, 1, 1
60, 2, 1
*ELEMENT, TYPE=CPS4R, ELSET=soft
1, 10, 20, 50, 40
*ELEMENT, TYPE=CPS4, ELSET=hard
2, 20, 50,
60, 30
*NSET, NSET=high, GENERATE
40, 60, 10
"""


def volume(mesh):
    return point_volumes(np.asarray(mesh.points)[np.asarray(mesh.cells)], np).sum()


def test_inline_sets_and_repeated_node_blocks(tmp_path):
    (tmp_path / "m.inp").write_text(TWO_QUADS)
    mesh = femad.read_mesh(tmp_path / "m.inp", 0.5)
    assert volume(mesh) == pytest.approx(1.0)
    assert (mesh.select("low") == mesh.select("bottom")).all() and (
        mesh.select("high") == mesh.select("top")
    ).all()
    assert phase_labels(mesh, "")[:, 0].tolist() == ["soft", "hard"]


def test_an_instance_is_moved_then_turned(tmp_path):
    placement = (
        "*ASSEMBLY\n*INSTANCE, NAME=a, PART=p\n5, 0, 0\n5, 0, 0, 5, 0, 1, 90\n*END INSTANCE\n"
    )
    (tmp_path / "m.inp").write_text(f"*PART, NAME=p\n{TWO_QUADS}*END PART\n{placement}")
    np.testing.assert_allclose(
        femad.read_mesh(tmp_path / "m.inp", 1.0).points[5], [4, 2, 0], atol=1e-12
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"*PART\n{TWO_QUADS}*END PART\n" * 2, "second part"),
        (TWO_QUADS.replace("CPS4R", "CPS8"), "CPS8 elements"),
        (TWO_QUADS.replace("60, 30", "61, 30"), "node 61"),
        (TWO_QUADS + "*INCLUDE, INPUT=more.inp\n", "line 16"),
    ],
)
def test_what_cannot_be_read_right_is_refused(tmp_path, text, message):
    (tmp_path / "m.inp").write_text(text)
    with pytest.raises(femad.InputError, match=message):
        femad.read_mesh(tmp_path / "m.inp", 1.0)


def test_vtu_with_a_material_array(tmp_path):
    box = femad.box((2, 1, 1), (2, 1, 1))
    meshio.Mesh(
        np.asarray(box.points, "float32"),
        [("hexahedron", np.asarray(box.cells))],
        cell_data={"id": [np.array([3, 7])]},
    ).write(tmp_path / "m.vtu")
    mesh = femad.read_mesh(tmp_path / "m.vtu", unit="cm")
    assert volume(mesh) == pytest.approx(2000) and phase_labels(mesh, "")[:, 0].tolist() == [
        "id-3",
        "id-7",
    ]


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("Gmsh can't be loaded")
    return gmsh


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("save_all", [False, True])
def test_gmsh_groups(tmp_path, gmsh, version, save_all):
    gmsh.initialize(interruptible=False)
    gmsh.model.occ.addRectangle(0, 0, 0, 3, 2)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(1, [1], name="clamp")
    gmsh.model.addPhysicalGroup(2, [1], name="plate")
    for key, value in {
        "RecombineAll": 1,
        "SubdivisionAlgorithm": 1,
        "SaveAll": save_all,
        "MshFileVersion": version,
    }.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(tmp_path / "m.msh"))
    gmsh.finalize()
    if save_all:
        with pytest.raises(femad.InputError, match="SaveAll"):
            femad.read_mesh(tmp_path / "m.msh", 1.0)
    else:
        mesh = femad.read_mesh(tmp_path / "m.msh", 1.0)
        assert (
            volume(mesh) == pytest.approx(6)
            and (mesh.select("clamp") == mesh.select("bottom")).all()
        )


def test_an_outline_has_its_true_area(gmsh):
    outline = schema.OutlineSpec(
        polygon=[(0, 0), (30, 0), (26, 40), (4, 40)],
        holes=[
            {"centre": (15, 10), "radius": 4},
            {"centre": (15, 28), "radius": (3, 6), "angle": 30},
        ],
        slits=[{"start": (0, 19), "end": (10, 19), "width": 0.1}],
    )
    mesh = femad.extrude(*mesh_outline(outline, 0.8), 1.0)
    assert volume(mesh) == pytest.approx(1040 - np.pi * (16 + 18) - 0.81, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "thickness", "nodes", "cells", "sets"),
    [
        ("rectangle_hole_hex8.inp", None, 348, 146, {"NSET-Z0": 174}),
        ("3D_IndependentMesh.inp", None, 176, 90, {}),
        ("generated_set.inp", 1.0, 50, 16, {"lower": 30}),
        ("cube8.msh", None, None, None, {}),
    ],
)
def test_real_meshes(data, name, thickness, nodes, cells, sets):
    mesh = femad.read_mesh(data / "formats/mesh" / name, thickness)
    assert nodes in (None, len(mesh.points)) and cells in (None, len(mesh.cells))
    assert {key: int(mesh.select(key).sum()) for key in sets} == sets
    if name == "cube8.msh":
        assert (
            volume(mesh) == pytest.approx(8)
            and np.ptp(mesh.points[mesh.select("top")], axis=0).tolist().count(0) == 1
        )
