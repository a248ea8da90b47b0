"""The page that shows a dataset: its samples with their fields, its class balance, and what it lacks."""
