"""Codecs side by side: `compare`, `bench` and `factors`."""
