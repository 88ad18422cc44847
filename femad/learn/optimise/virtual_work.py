"""The imbalance of measured displacements, as EUCLID has it.

On a filmed plate the deformation is known, and so is any law's stress, with no solve. For each
virtual displacement `v`, its work must be that of the measured forces:

    integral of  P : Grad v  dV  =  force . v

That is linear in the stress. Smooth fields `v` average the noise out.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from femad.fem.mesh.mesh import phase_labels
from femad.learn.experiments.base import materials_of
from femad.learn.experiments.observations import Displacements, Forces
from femad.learn.experiments.specimen import Specimen
from femad.learn.experiments.surface import patches
from femad.learn.homogeneous.stresses import Samples
from femad.learn.problem.basis import Sampler
from femad.learn.problem.samples import SAMPLES
from femad.learn.pure.space import Space, rows_for
from femad.models.law import Reach, has_history
from femad.models.parameters import Mask, Vector
from femad.models.traits import is_compressible

_NEIGHBOURS = 12  # DIC points to which a plane is fitted, for the gradient in a cell
_FAR = 3.0  # times their usual distance: a cell with none nearer wasn't filmed
_PATCHES = 5  # along each axis; each has a virtual displacement in x, and one in y
_STEPS = 3
_ROUNDS = 5  # of k-means


class VirtualWork:
    """Of one specimen. The stress is taken at `SAMPLES` typical deformations of each material."""

    def __init__(self, specimen: Specimen, space: Space, plate: "_Plate"):
        self.space, self.measured, self.parts, self.reaches = space, plate.measured, {}, {}
        labels = phase_labels(specimen.mesh, materials_of(specimen, space.templates)[0])[:, -1]
        for name in map(str, np.unique(labels)):
            F, fields = plate.deformations[:, labels == name], plate.fields[:, labels == name]
            stretches, nearest = _typical(F, plate.is_plane_strain)
            sampler = Sampler(space.templates[name], Samples.timeless(stretches), False)
            # The work on the second Piola-Kirchhoff stress, summed over the cells of each sample.
            work = np.einsum("sciJ,vciK->scvJK", F, fields)
            sums = np.zeros((len(F), SAMPLES, *work.shape[2:]))
            np.add.at(sums, (np.arange(len(F))[:, None], nearest), work)
            stress = _stress_by_rows(stretches, sampler.width, plate.is_plane_strain)
            matrix = np.einsum("snvJK,nJKw->svnw", sums, stress).reshape(
                -1, SAMPLES, stress.shape[3]
            )
            by_bulk = np.pad(matrix[..., -1:].sum(1), ((0, 0), (0, sampler.width - 1)))
            matrix = np.hstack([matrix[..., :-1].reshape(len(matrix), -1), by_bulk])
            self.parts[name], self.reaches[name] = (sampler, matrix), Reach(stretches, 1.0, 1.0)

    @classmethod
    def of(cls, specimen: Specimen, space: Space) -> "VirtualWork | None":
        """None unless it is an elastic plate that was filmed all over, with a measured force."""
        laws = [space.templates[name] for name in materials_of(specimen, space.templates)]
        mesh, bc = specimen.mesh, specimen.bc
        is_plain = mesh.mirror and mesh.frames is None and mesh.stiffness is None
        if not is_plain or bc.terms or specimen.is_loaded or any(map(has_history, laws)):
            return None
        plate = _plate(specimen)
        # The pressure follows from a free face, or else from the change of volume.
        if plate is None or any(
            (not is_compressible(law)) == plate.is_plane_strain for law in laws
        ):
            return None
        return cls(specimen, space, plate)

    def __call__(self, values: Vector, wanted: Mask) -> Float[np.ndarray, "1+wanted rows"]:
        """The imbalance relative to the measured forces' work, and below it its slopes."""
        both = np.zeros((1 + wanted.sum(), len(self.measured)))
        both[0] = -self.measured
        for name, (sampler, matrix) in self.parts.items():
            span = self.space.slices[name]
            both[rows_for(span, wanted)] += sampler(values[span], wanted[span]) @ matrix.T
        return both / np.linalg.norm(self.measured)


class _Plate(NamedTuple):
    deformations: Float[np.ndarray, "steps cells 2 2"]
    fields: Float[np.ndarray, "fields cells 2 2"]  # `Grad v` times the cell's volume
    measured: Float[np.ndarray, " steps*fields"]
    is_plane_strain: bool


def _plate(specimen: Specimen) -> _Plate | None:
    counted = [seen for seen in specimen.observations if seen.weight]
    film = next((seen for seen in counted if isinstance(seen, Displacements)), None)
    forces = [seen for seen in counted if isinstance(seen, Forces)]
    if film is None or not forces:
        return None
    usable = np.isfinite(np.array([seen.measured for seen in forces])).all(axis=0)
    usable &= np.isfinite(film.measured).all(axis=2).sum(axis=1) > _NEIGHBOURS
    steps = np.flatnonzero(usable)[:: -max(1, usable.sum() // (_STEPS + 1))][:_STEPS]
    points, cells = np.asarray(specimen.mesh.points), np.asarray(specimen.mesh.cells)
    centres = points[cells, :2].mean(axis=1)
    gradients = [_deformations(film.points, film.measured[step], centres) for step in steps]
    if not gradients or not all((np.linalg.det(F) > 0).all() for F in gradients):
        return None
    fixed = np.asarray(specimen.bc.fixed)
    fields, work = _virtual_fields(points, cells, fixed, forces)
    measured = np.transpose([seen.measured[steps] for seen in forces]) @ work
    return _Plate(np.stack(gradients), fields, measured.ravel(), bool(fixed[:, 2].all()))


def _deformations(points: np.ndarray, moved: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Zero where the film has a gap."""
    known = np.isfinite(moved).all(axis=1)
    distances, nearest = KDTree(points[known]).query(centres, _NEIGHBOURS)
    offsets, moves = (field[known][nearest] for field in (points, moved))
    offsets = offsets - offsets.mean(axis=1, keepdims=True)
    gradients = moves.swapaxes(1, 2) @ offsets @ np.linalg.pinv(offsets.swapaxes(1, 2) @ offsets)
    is_filmed = distances[:, 0] < _FAR * np.median(distances[:, -1])
    return (np.eye(2) + gradients) * is_filmed[:, None, None]


def _virtual_fields(
    points: np.ndarray, cells: np.ndarray, fixed: np.ndarray, forces: list[Forces]
) -> tuple[np.ndarray, Float[np.ndarray, "forces fields"]]:
    """Orthonormal ones that move no support but the measured grips, and each force's share."""
    nodes, quads = np.unique(cells[:, 4:], return_inverse=True)
    X, count = points[nodes, :2], len(nodes)
    across = np.roll(X[quads], -1, axis=1) - np.roll(X[quads], 1, axis=1)
    normals = across[..., ::-1] * [0.5, -0.5]  # the integrals of the shape functions' gradients
    areas = np.einsum("ca,ca->c", X[quads][..., 0], normals[..., 0])
    edges = quads.ravel(), np.roll(quads, 1, axis=1).ravel()
    links = sparse.csc_array((np.ones(quads.size), edges), (count, count))
    links = links + links.T
    laplacian = sparse.diags_array(links.sum(axis=0)) - links
    loads = np.eye(_PATCHES**2)[patches(X, _PATCHES)]
    v = np.zeros((count, 2, len(forces) + 2 * loads.shape[1]))
    for axis, members in enumerate(np.split(np.arange(len(forces), v.shape[2]), 2)):
        free, pushes = ~fixed[nodes, axis], np.zeros((count, v.shape[2]))
        for index, seen in enumerate(forces):
            v[np.isin(nodes, seen.nodes) & ~free, axis, index] = seen.direction[axis]
        pushes[:, members] = loads
        inner = laplacian[free][:, free] + 1e-9 * sparse.eye_array(free.sum())
        v[free, axis] = splu(sparse.csc_array(inner)).solve((pushes - laplacian @ v[:, axis])[free])
    gradients = np.einsum("caiv,caJ->vciJ", v[quads], normals / areas[:, None, None])
    volumes = np.abs(areas) * np.ptp(points[cells, 2], axis=1)
    weighted = gradients * volumes[:, None, None]
    gram = np.tensordot(gradients, weighted, ((1, 2, 3), (1, 2, 3)))
    sizes, axes = np.linalg.eigh(gram)
    mix = axes[:, (kept := sizes > 1e-12 * sizes[-1])] / np.sqrt(sizes[kept])
    return np.tensordot(mix.T, weighted, 1), mix[: len(forces)]


def _typical(F: np.ndarray, is_plane_strain: bool) -> tuple[np.ndarray, np.ndarray]:
    """Right stretch tensors, by k-means, and the nearest to each deformation."""
    _, values, right = np.linalg.svd(F.reshape(-1, 2, 2))
    U = ((right.swapaxes(1, 2) * values[:, None]) @ right).reshape(-1, 4)
    centres = U[np.linspace(0, len(U) - 1, SAMPLES).astype(int)]
    for _ in range(_ROUNDS):
        nearest = KDTree(centres).query(U)[1]
        sums = centres * 1e-9
        np.add.at(sums, nearest, U)
        centres = sums / (1e-9 + np.bincount(nearest, minlength=SAMPLES))[:, None]
    stretches = np.pad(centres.reshape(-1, 2, 2), ((0, 0), (0, 1), (0, 1)))
    stretches[:, 2, 2] = 1.0 if is_plane_strain else 1 / np.linalg.det(stretches[:, :2, :2])
    return stretches, np.reshape(KDTree(centres).query(U)[1], F.shape[:2])


def _stress_by_rows(
    stretches: np.ndarray, width: int, is_plane_strain: bool
) -> Float[np.ndarray, "samples 2 2 width+1"]:
    """The second Piola-Kirchhoff stress for a unit of each row of a `Sampler`, and of the bulk."""
    tau = np.zeros((SAMPLES, width + 1, 3, 3))
    if width == 3:
        axes = np.linalg.svd(stretches)[2]
        tau[:, :3] = axes[..., :, None] * axes[..., None, :]
    else:
        rows, columns = np.triu_indices(3)
        tau[:, range(6), rows, columns] = tau[:, range(6), columns, rows] = 1.0
    J = np.linalg.det(stretches)
    tau[:, -1] = (J * (J - 1))[:, None, None] * np.eye(3)
    tau -= (not is_plane_strain) * tau[..., 2:, 2:] * np.eye(3)
    inverse = np.linalg.inv(stretches)[:, None]
    return np.moveaxis(inverse @ tau @ inverse, 1, 3)[:, :2, :2]
