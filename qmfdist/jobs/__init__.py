"""The work that makes, checks and unpacks a store."""
