"""Optimisers, and the models of the loss that they minimise."""
