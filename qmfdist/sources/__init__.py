"""Where images come from: folders, patterns, lists and archives, their labels, and their pixels."""

from qmfdist.sources.item import BadImage, Item, SourceChanged
from qmfdist.sources.listing import Listing
from qmfdist.sources.pixels.geometry import Geometry
from qmfdist.sources.pixels.loading import Loaded, load, load_image
from qmfdist.sources.pixels.placement import Placement
from qmfdist.sources.source import Source

__all__ = [
    "BadImage",
    "Geometry",
    "Item",
    "Listing",
    "Loaded",
    "Placement",
    "Source",
    "SourceChanged",
    "load",
    "load_image",
]
