"""Batches for a trainer, as numpy arrays. Nothing here imports torch."""
