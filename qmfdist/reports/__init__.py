"""Results as files: HTML pages, figures and CSV tables."""
