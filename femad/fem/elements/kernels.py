"""Kinematics and cell integrals, in the layout of `femad.models.tensors`.

`a, b` are corners, and `q` is a Gauss point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from femad.fem.elements import hex8
from femad.models.tensors import IDENTITY, Moduli, Tensor, cofactor, keep, product, total


class Geometry(NamedTuple):
    # `[i, a, J]` is the change of `F_iJ` with the displacement `i` of corner `a`. In the full
    # element it is the same for every `i`, and that axis has the length one.
    gradients: Float[Array, "#3 corners 3 points cells"]
    volumes: Float[Array, "points cells"]
    frames: Float[Array, "3 3 1 cells"] | None  # the material's axes, in the columns


def geometry(
    corners: Float[Array, "cells 8 3"],
    mirror: bool,
    frames: Float[Array, "cells 3 3"] | None = None,
) -> Geometry:
    """Shape gradients and Gauss weights.

    Under the mirror, a back corner follows its front corner in x and y and opposes it in z.
    The front four Gauss points then stand for all eight. With `frames`, material indices refer to
    each cell's own axes.
    """
    natural = (hex8.GRADIENTS[4:] if mirror else hex8.GRADIENTS).transpose(1, 2, 0)[..., None]
    X = keep(lambda: corners.transpose(1, 2, 0))
    H, volumes = cofactor(
        keep(lambda: total(X[a][:, None, None] * natural[a][None] for a in range(8)))
    )
    if mirror:
        natural = natural[None, 4:] + np.array([1, 1, -1]).reshape(3, 1, 1, 1, 1) * natural[:4]
    else:
        natural = natural[None]
    inverse = keep(lambda: H / volumes[None, None])
    if frames is not None:
        frames = frames.transpose(1, 2, 0)[:, :, None]
        inverse = product(frames.swapaxes(0, 1), inverse)
    gradients = total(natural[:, :, None, j] * inverse[None, None, :, j] for j in range(3))
    return keep(lambda: Geometry(gradients, volumes * (2.0 if mirror else 1.0), frames))


def deformation(shape: Geometry, displacement: Float[Array, "3 corners cells"]) -> Tensor:
    """`F = I + Grad u`"""
    u, G = keep(lambda: displacement), shape.gradients
    rest = IDENTITY[..., None] if shape.frames is None else shape.frames
    return keep(lambda: total(u[:, a, None, None] * G[:, a] for a in range(u.shape[1])) + rest)


def nodal_forces(shape: Geometry, stress: Tensor) -> Float[Array, "3 corners cells"]:
    """`f_ia = integral of P_iJ G_aJ`"""
    dV, G = shape.volumes, shape.gradients
    P = keep(lambda: stress * dV.reshape(1, 1, -1)).reshape(3, 3, *dV.shape)
    return keep(
        lambda: total(P[:, None, J, q] * G[:, :, J, q] for J in range(3) for q in range(P.shape[2]))
    )


def stiffness(
    shape: Geometry, moduli: Callable[[], Moduli]
) -> Float[Array, "3 corners 3 corners cells"]:
    """`K_iakb = integral of G_aJ A_iJkL G_bL`. The moduli are made where they are weighted."""
    dV, G = shape.volumes, shape.gradients
    A = keep(lambda: moduli() * dV.reshape(1, 1, 1, 1, -1)).reshape(3, 3, 3, 3, *dV.shape)
    GA = keep(lambda: total(G[:, :, J, None, None] * A[:, None, J] for J in range(3)))
    return keep(
        lambda: total(
            GA[:, :, :, None, L, q] * G[None, None, :, :, L, q]
            for L in range(3)
            for q in range(A.shape[4])
        )
    )
