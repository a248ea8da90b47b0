"""Choosing a quality from an accuracy budget: `search` decides, on what `gauges` make of each `trial`."""
