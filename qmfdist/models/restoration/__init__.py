"""The optional filter that runs after decoding. Importing this package imports no torch."""

from qmfdist.models.restoration.restorer import SHIPPED, Restorer, chosen_restorer, load_restorer

__all__ = ["SHIPPED", "Restorer", "chosen_restorer", "load_restorer"]
