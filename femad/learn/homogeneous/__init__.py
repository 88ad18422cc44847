"""A law's stress in homogeneous deformations, and its slopes by the parameters."""
