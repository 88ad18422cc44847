"""The HEX8/P0 element: shape functions, kernels, and the material at its Gauss points."""
