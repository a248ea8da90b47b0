"""The networks: classifiers, and the restoration filter. Importing this package imports no torch."""
