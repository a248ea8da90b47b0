"""Writes a store in formats that need no qmfdist to read."""
