"""Meshes, their checks and their connectivity."""
