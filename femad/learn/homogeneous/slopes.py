"""The form in which this folder returns values with their derivatives."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from femad.models.parameters import Mask, Vector

Rows = Float[np.ndarray, "1+wanted values"]
"""The first row holds some values. Each further row holds their slopes by one wanted parameter."""

WithSlopes = Callable[[Vector, Mask], Rows]
"""A function of a law's parameters, and of the mask of those whose slopes are wanted."""

COMPLEX_STEP = 1e-40
"""The step `h` of a derivative that NumPy can take with no formula for it.

A smooth function has `f(x + i h) = f(x) + i h f'(x)`, up to terms in `h^2`. So the real part is the
value, and the imaginary part over `h` is the slope. Unlike a finite difference, this subtracts
nothing, so `h` can be so small that both are exact to round-off.
"""
