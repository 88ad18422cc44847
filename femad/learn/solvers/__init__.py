"""The interface to a finite element solver, and the two backends that run femad's own."""
