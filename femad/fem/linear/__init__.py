"""The linearised equations, and the solvers for them."""
