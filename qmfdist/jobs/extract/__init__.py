"""Decodes a store into a folder of files."""
