"""A linear classifier on a frozen backbone, which stands in for training on the store."""
