"""Boxes and outlines: reading them from fields, settling what their numbers mean, and placing them."""
