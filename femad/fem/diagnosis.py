"""How a solve ended, and the faults that can be seen before it starts."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from femad._errors import FemadError, InputError, SolveError
from femad.fem.boundary import BoundaryConditions, nodal_loads
from femad.fem.equilibrium import REFLECTION, Equilibrium
from femad.fem.mesh.mesh import Mesh


class RESULTS(eqxi.Enumeration):
    """`RESULTS[solution.result]` is the message."""

    successful = ""
    not_finite = (
        "The law, the boundary values, the points or the guess give NaN or infinity before the "
        "first iteration. Check them for NaN, and check that the guess inverts no cell."
    )
    no_stiffness = "The shear modulus at rest isn't positive. Check the law's parameters."
    inverted = (
        "The mesh has inverted or degenerate cells. Build femad.Mesh outside jit to list them."
    )
    unsupported = (
        "The body is free to move: the supports leave a rigid translation or rotation open. "
        "Fix more directions or more nodes, on every connected part."
    )
    asymmetric = (
        "The supports, loads or points break the plate's mirror symmetry. Give both faces equal "
        "x and y values and opposite z values, or build the mesh with mirror=False."
    )
    stalled = (
        "Newton's method did not converge, even in very small sub-steps. The load may pass a "
        "limit point, invert cells, or change the volume of a confined incompressible body. "
        "Reduce it, prescribe displacements in place of forces, or refine the mesh."
    )
    max_steps_reached = (
        "The root finder did not converge within max_steps. Raise max_steps, add load steps, "
        "or pass a closer guess."
    )
    root_finder_failed = (
        "The root finder stopped without converging. Tighten its tolerances, add load steps, "
        "or use the default, femad.Newton()."
    )


BAD_INPUT = (
    RESULTS.not_finite,
    RESULTS.no_stiffness,
    RESULTS.inverted,
    RESULTS.unsupported,
    RESULTS.asymmetric,
)


FAILURES = (*BAD_INPUT, RESULTS.stalled, RESULTS.max_steps_reached, RESULTS.root_finder_failed)


def as_error(result: RESULTS, place: str = "") -> FemadError:
    kind = InputError if any(result == fault for fault in BAD_INPUT) else SolveError
    return kind(place + RESULTS[result])


def diagnose(equations: Equilibrium, bc: BoundaryConditions) -> RESULTS:
    """The first fault of the problem itself. It is traceable, so it also holds under `jit`."""
    mesh, volumes = equations.mesh, equations.shape.volumes
    real = ~equations.fixed[-volumes.shape[1] :]
    inputs = equations.prescribed, equations.loads, equations.modulus, mesh.points
    faults = [
        (~jnp.isfinite(sum(jnp.sum(it) for it in inputs)), RESULTS.not_finite),
        (~(volumes > 0).all(where=real[None]), RESULTS.inverted),
        (~_is_symmetric(mesh, bc), RESULTS.asymmetric),
        (~_is_supported(mesh, bc), RESULTS.unsupported),
    ]
    result = RESULTS.successful
    for found, fault in [*faults[::-1], (equations.modulus <= 0, RESULTS.no_stiffness)]:
        result = RESULTS.where(found, fault, result)
    return result


def _is_symmetric(mesh: Mesh, bc: BoundaryConditions) -> Bool[Array, ""]:
    topology = mesh._topology
    if topology.images is None:
        return jnp.array(True)
    real = topology.nodes < len(mesh.points)
    front, back = jnp.where(real, topology.nodes, 0), jnp.where(real, topology.images, 0)
    middle = jnp.mean(mesh.points[front, 2] + mesh.points[back, 2], where=real) / 2
    fields = jnp.stack(
        [
            mesh.points - middle * np.array([[0.0, 0.0, 1.0]]),
            jnp.where(bc.fixed, bc.displacement, 0.0),
            nodal_loads(mesh, bc),
        ]
    )
    gaps = jnp.abs(fields[:, front] - REFLECTION[None] * fields[:, back])
    alike = gaps <= 1e-9 * jnp.max(jnp.abs(fields), axis=(1, 2), keepdims=True)
    return (alike.all(axis=0) & (bc.fixed[front] == bc.fixed[back])).all(where=real[:, None])


def _is_supported(mesh: Mesh, bc: BoundaryConditions) -> Bool[Array, ""]:
    """Whether every rigid motion of every body moves some fixed unknown."""
    topology = mesh._topology
    real = topology.nodes < len(mesh.points)
    nodes = jnp.where(real, topology.nodes, topology.nodes[0])
    X = mesh.points[nodes] - mesh.points[nodes[:1]]
    X = X / jnp.max(jnp.abs(X))
    axes = jnp.broadcast_to(np.eye(3), (len(X), 3, 3))
    motions = jnp.concatenate([axes, jnp.cross(axes, X[:, None])], axis=1)
    if mesh.mirror:  # the symmetry itself rules out the other three
        motions = motions[:, [0, 1, 5]]
    held = jnp.where((bc.fixed[nodes] & real[:, None])[:, None], motions, 0.0)
    products = jnp.sum(held[:, :, None] * held[:, None], axis=-1)
    resistance = jnp.linalg.eigvalsh(
        jax.ops.segment_sum(products, topology.body, len(topology.bodies))
    )
    return (resistance[:, 0] > 1e-13 * resistance[:, -1]).all(where=topology.bodies)
