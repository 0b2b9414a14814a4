"""X: its validation, where it is kept, and its shards of rows."""
