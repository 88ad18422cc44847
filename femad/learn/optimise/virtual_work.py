"""The imbalance of measured displacements, as EUCLID has it.

On a filmed plate the deformation is known, and so is any law's stress, with no solve. For each
virtual displacement `v`, its work must be that of the measured forces:

    integral of  P : Grad v  dV  =  force . v

That is linear in the stress. Smooth fields `v` average the noise out. The result is only a starting
guess, so the counts in this file are small. They were chosen by trial.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from femad.fem.mesh.mesh import phase_labels
from femad.learn.experiments.base import materials_of
from femad.learn.experiments.observations import Displacements, Forces
from femad.learn.experiments.specimen import Specimen
from femad.learn.experiments.surface import patches
from femad.learn.homogeneous.stresses import Deformations, Samples
from femad.learn.problem.basis import Sampler
from femad.learn.problem.samples import SAMPLES
from femad.learn.pure.space import Space, rows_for
from femad.models.law import Reach, has_history
from femad.models.parameters import Mask, Vector
from femad.models.traits import is_compressible

Points = Float[np.ndarray, "points 2"]
Gradients = Float[np.ndarray, "steps cells 2 2"]
Fields = Float[np.ndarray, "fields cells 2 2"]


class _Plate(NamedTuple):
    """What the film and the forces say about a plate, whatever its law is."""

    deformations: Gradients
    fields: Fields  # Each is `Grad v` times the cell's volume.
    measured_work: Float[np.ndarray, " steps*fields"]
    is_plane_strain: bool


class VirtualWork:
    """One specimen's imbalance, as a function of the parameters.

    A law is evaluated at only `SAMPLES` typical deformations, and each cell takes the stress of the
    nearest. `reaches` has those deformations, by material.
    """

    def __init__(self, specimen: Specimen, space: Space, plate: _Plate):
        self.reaches: dict[str, Reach] = {}
        self._space = space
        self._measured_work = plate.measured_work
        self._materials: dict[str, tuple[Sampler, np.ndarray]] = {}
        labels = phase_labels(specimen.mesh, materials_of(specimen, space.templates)[0])[:, -1]
        for name in map(str, np.unique(labels)):
            F = plate.deformations[:, labels == name]
            stretches, nearest = _typical_stretches(F, plate.is_plane_strain)
            sampler = Sampler(space.templates[name], Samples.timeless(stretches), in_time=False)
            unit_stresses = _unit_stresses(stretches, sampler.width, plate.is_plane_strain)
            matrix = _work_matrix(F, plate.fields[:, labels == name], nearest, unit_stresses)
            self._materials[name] = (sampler, matrix)
            self.reaches[name] = Reach(deformations=stretches)

    @classmethod
    def of(cls, specimen: Specimen, space: Space) -> "VirtualWork | None":
        """None unless the specimen is an elastic plate, filmed all over, with a measured force."""
        laws = [space.templates[name] for name in materials_of(specimen, space.templates)]
        mesh = specimen.mesh
        is_plain = mesh.mirror and mesh.frames is None and mesh.stiffness is None
        if not is_plain or specimen.bc.terms or specimen.is_loaded or any(map(has_history, laws)):
            return None
        plate = _plate(specimen)
        # The film must settle the pressure. In plane stress it gives an incompressible plate's
        # thickness, whose free face has no load. In plane strain it gives the change of volume.
        if plate is None or any(is_compressible(law) != plate.is_plane_strain for law in laws):
            return None
        return cls(specimen, space, plate)

    def __call__(self, values: Vector, wanted: Mask) -> Float[np.ndarray, "1+wanted rows"]:
        """The imbalance relative to the measured forces' work, and below it its slopes."""
        imbalance = np.zeros((1 + wanted.sum(), len(self._measured_work)))
        imbalance[0] = -self._measured_work
        for name, (sampler, matrix) in self._materials.items():
            span = self._space.slices[name]
            imbalance[rows_for(span, wanted)] += sampler(values[span], wanted[span]) @ matrix.T
        return imbalance / np.linalg.norm(self._measured_work)


def _plate(specimen: Specimen, step_count: int = 3, neighbours: int = 12) -> _Plate | None:
    """The plate at a few evenly spaced load steps, or None if its measurements don't suffice."""
    observations = [each for each in specimen.observations if each.weight]
    film = next((each for each in observations if isinstance(each, Displacements)), None)
    forces = [each for each in observations if isinstance(each, Forces)]
    if film is None or not forces:
        return None
    is_usable = np.isfinite(np.array([force.measured for force in forces])).all(axis=0)
    is_usable &= np.isfinite(film.measured).all(axis=2).sum(axis=1) > neighbours
    stride = max(1, is_usable.sum() // (step_count + 1))
    steps = np.flatnonzero(is_usable)[::-stride][:step_count]

    points = np.asarray(specimen.mesh.points)
    cells = np.asarray(specimen.mesh.cells)
    centres = points[cells, :2].mean(axis=1)
    deformations = [
        _filmed_deformations(film.points, film.measured[step], centres, neighbours)
        for step in steps
    ]
    if not deformations or not all((np.linalg.det(F) > 0).all() for F in deformations):
        return None

    is_fixed = np.asarray(specimen.bc.fixed)
    fields, grip_motions = _virtual_fields(points, cells, is_fixed, forces)
    work = np.transpose([force.measured[steps] for force in forces]) @ grip_motions
    return _Plate(
        deformations=np.stack(deformations),
        fields=fields,
        measured_work=work.ravel(),
        is_plane_strain=bool(is_fixed[:, 2].all()),
    )


def _filmed_deformations(
    points: Points, displacements: Points, centres: Points, neighbours: int, gap: float = 3.0
) -> Float[np.ndarray, "cells 2 2"]:
    """Each cell's `F`, from a plane through the displacements of the nearest filmed points.

    It is zero where the film has a gap: no point lies within `gap` usual neighbourhoods' radii.
    """
    is_known = np.isfinite(displacements).all(axis=1)
    distances, nearest = KDTree(points[is_known]).query(centres, neighbours)
    offsets = points[is_known][nearest]
    offsets = offsets - offsets.mean(axis=1, keepdims=True)
    gradients = displacements[is_known][nearest].mT @ offsets @ np.linalg.pinv(offsets.mT @ offsets)
    is_filmed = distances[:, 0] < gap * np.median(distances[:, -1])
    return (np.eye(2) + gradients) * is_filmed[:, None, None]


def _virtual_fields(
    points: Float[np.ndarray, "nodes 3"],
    cells: Int[np.ndarray, "cells 8"],
    is_fixed: Bool[np.ndarray, "nodes 3"],
    forces: list[Forces],
) -> tuple[Fields, Float[np.ndarray, "forces fields"]]:
    """Orthonormal virtual fields, and how far each moves the grip of each measured force.

    The fields vanish at every support whose force was not measured.
    """
    nodes, quads = np.unique(cells[:, 4:], return_inverse=True)
    X = points[nodes, :2]
    v = _smooth_displacements(X, quads, nodes, is_fixed[nodes], forces)

    # The integral of a shape function's gradient over a quadrilateral is half the normal of the
    # diagonal between the corner's two neighbours.
    diagonals = np.roll(X[quads], -1, axis=1) - np.roll(X[quads], 1, axis=1)
    normals = diagonals[..., ::-1] * [0.5, -0.5]
    areas = np.einsum("ca,ca->c", X[quads][..., 0], normals[..., 0])
    gradients = np.einsum("caiv,caJ->vciJ", v[quads], normals / areas[:, None, None])
    volumes = np.abs(areas) * np.ptp(points[cells, 2], axis=1)
    weighted = gradients * volumes[:, None, None]

    # The Gram matrix's eigenvectors mix the fields into orthonormal ones. A field that depends on
    # the others leaves an eigenvalue of round-off, and is dropped.
    gram = np.tensordot(gradients, weighted, ((1, 2, 3), (1, 2, 3)))
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    is_independent = eigenvalues > 1e-12 * eigenvalues[-1]
    mixtures = eigenvectors[:, is_independent] / np.sqrt(eigenvalues[is_independent])
    return np.tensordot(mixtures.T, weighted, 1), mixtures[: len(forces)]


def _smooth_displacements(
    X: Points,
    quads: Int[np.ndarray, "cells 4"],
    nodes: Int[np.ndarray, " points"],
    is_fixed: Bool[np.ndarray, "points 3"],
    forces: list[Forces],
    patches_per_axis: int = 5,
) -> Float[np.ndarray, "points 2 fields"]:
    """The displacements of the top face, if each edge of its cells were a spring.

    The first fields each move one measured grip by one. Each of the others holds all supports
    still, and pushes one patch of the face, along x or along y.
    """
    edges = (quads.ravel(), np.roll(quads, 1, axis=1).ravel())
    links = sparse.csc_array((np.ones(quads.size), edges), (len(X), len(X)))
    links = links + links.T
    laplacian = sparse.diags_array(links.sum(axis=0)) - links
    patch_loads = np.eye(patches_per_axis**2)[patches(X, patches_per_axis)]
    field_count = len(forces) + 2 * patches_per_axis**2
    v = np.zeros((len(X), 2, field_count))
    for axis, pushed in enumerate(np.split(np.arange(len(forces), field_count), 2)):
        is_free = ~is_fixed[:, axis]
        for index, force in enumerate(forces):
            v[np.isin(nodes, force.nodes) & ~is_free, axis, index] = force.direction[axis]
        loads = np.zeros((len(X), field_count))
        loads[:, pushed] = patch_loads
        # A trace of stiffness holds a plate that has no support along this axis.
        stiffness = laplacian[is_free][:, is_free] + 1e-9 * sparse.eye_array(is_free.sum())
        unbalanced = (loads - laplacian @ v[:, axis])[is_free]
        v[is_free, axis] = splu(sparse.csc_array(stiffness)).solve(unbalanced)
    return v


def _typical_stretches(
    F: Gradients, is_plane_strain: bool, rounds: int = 5
) -> tuple[Deformations, Int[np.ndarray, "steps cells"]]:
    """Typical right stretch tensors, by some rounds of k-means, and the nearest to each `F`."""
    _, principal, axes = np.linalg.svd(F.reshape(-1, 2, 2))
    U = ((axes.mT * principal[:, None]) @ axes).reshape(-1, 4)
    centres = U[np.linspace(0, len(U) - 1, SAMPLES).astype(int)]
    for _ in range(rounds):
        _, nearest = KDTree(centres).query(U)
        # The old centre counts as a trace of a member, so that one with no members stays in place.
        trace = 1e-9
        sums = centres * trace
        np.add.at(sums, nearest, U)
        centres = sums / (trace + np.bincount(nearest, minlength=SAMPLES))[:, None]
    stretches = np.pad(centres.reshape(-1, 2, 2), ((0, 0), (0, 1), (0, 1)))
    stretches[:, 2, 2] = 1.0 if is_plane_strain else 1 / np.linalg.det(stretches[:, :2, :2])
    _, nearest = KDTree(centres).query(U)
    return stretches, np.reshape(nearest, F.shape[:2])


def _unit_stresses(
    stretches: Deformations, width: int, is_plane_strain: bool
) -> Float[np.ndarray, "samples 2 2 width+1"]:
    """The second Piola-Kirchhoff stress for a unit of each `Sampler` entry, and of the bulk."""
    kirchhoff = np.zeros((SAMPLES, width + 1, 3, 3))
    if width == 3:
        # The entries are the principal stresses.
        _, _, axes = np.linalg.svd(stretches)
        kirchhoff[:, :3] = axes[..., :, None] * axes[..., None, :]
    else:
        rows, columns = np.triu_indices(3)
        kirchhoff[:, range(6), rows, columns] = 1.0
        kirchhoff[:, range(6), columns, rows] = 1.0
    J = np.linalg.det(stretches)
    kirchhoff[:, -1] = (J * (J - 1))[:, None, None] * np.eye(3)
    if not is_plane_strain:
        # The pressure unloads the plate's faces.
        kirchhoff -= kirchhoff[..., 2:, 2:] * np.eye(3)
    inverse = np.linalg.inv(stretches)[:, None]
    return np.moveaxis(inverse @ kirchhoff @ inverse, 1, 3)[:, :2, :2]


def _work_matrix(
    F: Gradients,
    fields: Fields,
    nearest: Int[np.ndarray, "steps cells"],
    unit_stresses: Float[np.ndarray, "samples 2 2 width+1"],
) -> Float[np.ndarray, "steps*fields stresses"]:
    """The matrix that takes a `Sampler`'s stresses to the work of each field at each step."""
    # The work `P : Grad v` is `S : F^T Grad v`, and all the cells of a sample share its `S`.
    strains = np.einsum("sciJ,vciK->scvJK", F, fields)
    sums = np.zeros((len(F), SAMPLES, *strains.shape[2:]))
    np.add.at(sums, (np.arange(len(F))[:, None], nearest), strains)
    width = unit_stresses.shape[3] - 1
    work = np.einsum("snvJK,nJKw->svnw", sums, unit_stresses).reshape(-1, SAMPLES, width + 1)
    by_samples = work[..., :-1].reshape(len(work), -1)
    # All samples share one bulk modulus, which a `Sampler` gives as a last sample.
    by_bulk = np.pad(work[..., -1:].sum(axis=1), ((0, 0), (0, width - 1)))
    return np.hstack([by_samples, by_bulk])
