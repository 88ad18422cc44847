"""Frames of digital image correlation."""
