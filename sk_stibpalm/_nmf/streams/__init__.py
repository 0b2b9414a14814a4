"""Learning from batches that are each seen once."""
