"""Laws for other solvers."""
