"""Linear algebra for Jacobians and covariances, which are often close to singular."""

import numpy as np
from jaxtyping import Float

Matrix = Float[np.ndarray, "k k"]
Columns = Float[np.ndarray, "values k"]


def unit_columns(columns: Columns) -> Columns:
    """Each column over its length. A column of zeros stays as it is."""
    return columns / (np.linalg.norm(columns, axis=0) + 1e-300)


def unexplained_part(vectors: np.ndarray, basis: Columns) -> np.ndarray:
    """The part of `vectors` that no combination of the columns of `basis` can make."""
    basis = unit_columns(basis)
    # Along a direction weaker than rcond, the solution would lose half of its digits.
    return vectors - basis @ np.linalg.lstsq(basis, vectors, rcond=1e-8)[0]


def principal_axes(matrix: Matrix) -> tuple[Float[np.ndarray, "k n"], Float[np.ndarray, " n"]]:
    """The eigenvectors of a symmetric matrix, and the square roots of its eigenvalues.

    Eigenvalues that are negative, or only round-off beside the largest, are left out.
    """
    eigenvalues, axes = np.linalg.eigh(matrix)
    is_real = eigenvalues > 1e-13 * eigenvalues.max(initial=0.0)
    return axes[:, is_real], np.sqrt(eigenvalues[is_real])
