"""Meshes, laws and files that several test modules share."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import femad

FIXTURES = Path(__file__).parent / "fixtures"


class Fibre(femad.AbstractLaw):
    """A neo-Hookean matrix with one family of fibres."""

    mu: jax.Array
    stiffness: jax.Array
    direction: jax.Array
    moduli = ("mu", "stiffness")
    constants = ("direction",)

    def energy(self, F):
        along = jnp.sum((F @ self.direction) ** 2)
        return self.mu / 2 * (jnp.sum(F**2) - 3) + self.stiffness / 2 * (along - 1) ** 2


def fibre(direction=(1.0, 0.0, 0.0)):
    return Fibre(jnp.array(0.4), jnp.array(0.7), jnp.array(direction))


def built_in_laws(**options):
    return {
        "neo-hookean": femad.NeoHookean(0.5, **options),
        "mooney-rivlin": femad.MooneyRivlin(0.2, 0.05, **options),
        "yeoh": femad.Yeoh(0.2, -0.002, 0.0003, **options),
        "gent": femad.Gent(0.4, 60.0, **options),
        "demiray": femad.Demiray(0.4, 0.2, **options),
        "white-box": femad.WhiteBoxCANN(0.5, **options),
        "grey-box": femad.GreyBoxCANN(0.5, key=jax.random.key(1), **options),
    }


def new_laws():
    """One of each kind beyond the two invariants, with every term alive."""
    library = femad.LibraryCANN(
        weights=[0.1, 0.2, 0.01, 0.1, 0.02, 0.1, 0.01, 0.1], root=0.05, mu=[0.1, 0.02, 0.01]
    )
    fibred = {"weights": np.full((2, 4), 0.05), "couplings": [[0.03, 0.2]]}
    return {
        "arruda-boyce": femad.ArrudaBoyce(0.4, 3.0),
        "carroll": femad.Carroll(0.15, 3e-7, 0.1),
        "ogden": femad.Ogden([0.4, 0.003, 0.01], [1.3, 5.0, -2.0]),
        "extended-tube": femad.ExtendedTube(0.2, 0.2, 0.09, 0.3),
        "hyperfoam": femad.Hyperfoam([0.2, 0.02], [4.0, -2.0], [0.1, 0.2]),
        "holzapfel": femad.HolzapfelGasserOgden(0.1, 0.3, 0.8, [25, -40], 0.1),
        "library": library,
        "reinforced": femad.Reinforced(femad.NeoHookean(0.3), [20, 75], **fibred),
        "compressible": femad.Compressible(femad.NeoHookean(0.3), 2.0, weight=0.2, mu=[0.1, 0, 0]),
    }


def shaken(law, seed, size=1.0):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: leaf * rng.normal(1, size, leaf.shape), law)


def distorted(mesh, amount=0.12, seed=0, keep_surface=False):
    points = np.array(mesh.points)
    shift = amount * np.random.default_rng(seed).uniform(-1, 1, points.shape)
    if keep_surface:
        shift *= (points > 0) & (points < points.max(axis=0))
    if mesh.mirror:
        shift[:, 2] = 0
        shift[len(points) // 2 :] = shift[: len(points) // 2]
    return eqx.tree_at(lambda box: box.points, mesh, jnp.asarray(points + shift))


def pulled(mesh, travel):
    return femad.clamp(mesh, "bottom") | femad.prescribe(mesh, "top", x=0.0, y=travel, z=0.0)


def relative(found, expected):
    return np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected)


def write_strip(folder, *, frames=4, keep=None, header="x [mm],y [mm],u [mm],v [mm]", extra=""):
    """The closed form of a neo-Hookean strip (mu = 0.5; 12 x 20 x 2 mm) in uniaxial tension."""
    folder.mkdir(exist_ok=True)
    points = np.mgrid[0:12.1:1.0, 0:20.1:1.0].reshape(2, -1).T
    points = points if keep is None else points[keep(points)]
    stretches = 1 + np.arange(1, frames + 1) / frames * 0.8
    for frame, stretch in enumerate(stretches, 1):
        moved = (points - [6, 0]) * [stretch**-0.5 - 1, stretch - 1]
        rows = np.column_stack([points, moved])
        np.savetxt(folder / f"frame{frame}.csv", rows, "%.10g", ",", header=header, comments="")
    forces = 24 * 0.5 * (stretches - stretches**-2)
    np.savetxt(folder / "force.csv", forces, "%.10g", header="force [N]", comments="")
    (folder / "study.toml").write_text(
        '[materials]\nrubber = "white-box"\n\n[[specimens]]\nname = "strip"\nthickness = 2.0\n'
        f'dic = "frame*.csv"\nforce = "force.csv"\n{extra}\n'
    )
    return folder / "study.toml"


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))
    return path
