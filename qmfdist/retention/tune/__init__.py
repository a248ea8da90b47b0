"""Choosing a quality from an accuracy budget: `search` decides, on what `trial` measures."""
