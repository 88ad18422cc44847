"""Specimens under given laws. `door.py` is the one way in which a fit reaches a solver."""
