"""Fields for ParaView: a VTU file for each load step, and a PVD file that lists them."""

from pathlib import Path
from xml.etree import ElementTree

import jax
import meshio
import numpy as np

from femad._files import atomic, safe_names, write_text
from femad.fem.elements.fields import evaluate
from femad.fem.mesh.mesh import phase_labels
from femad.learn.experiments import Specimen, materials_of
from femad.output.results import Results


def write_fields(folder: Path, results: Results) -> None:
    """Cell values are means over the Gauss points. `material` counts the laws from zero."""
    labels = safe_names(results.predictions)
    for name, prediction in results.predictions.items():
        specimen, states = prediction.experiment, prediction.state
        if not isinstance(specimen, Specimen) or states is None:
            continue
        mesh, materials = specimen.mesh, materials_of(specimen, results.laws)
        phases = phase_labels(mesh, materials[0])
        material = sum(index * (phases == it).mean(axis=1) for index, it in enumerate(results.laws))
        root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
        listing = ElementTree.SubElement(root, "Collection")
        for step in np.flatnonzero(np.isfinite(states.pressure).all(axis=1)):
            state = jax.tree.map(lambda field, step=step: field[step], states)
            fields = jax.device_get(
                evaluate(mesh, {it: results.laws[it] for it in materials}, state)
            )
            invariants = fields.invariants.mean(axis=1)
            cell_data = {
                "pressure": state.pressure,
                "cauchy_stress": fields.stress.mean(axis=1).reshape(-1, 9),
                "stretch": fields.stretch.mean(axis=1),
                "I1": invariants[:, 0],
                "I2": invariants[:, 1],
                "material": material,
            }
            grid = meshio.Mesh(
                np.asarray(mesh.points),
                [("hexahedron", np.asarray(mesh.cells))],
                point_data={"displacement": state.displacement, "reactions": state.reactions},
                cell_data={key: [np.asarray(value)] for key, value in cell_data.items()},
            )
            file = f"{labels[name]}.{step + 1:03d}.vtu"
            with atomic(folder / file) as scratch:
                meshio.vtu.write(scratch, grid)
            ElementTree.SubElement(listing, "DataSet", timestep=str(step + 1), file=file)
        write_text(
            folder / f"{labels[name]}.pvd", ElementTree.tostring(root, encoding="unicode") + "\n"
        )
