"""From the user's X to shards of rows, wherever X is kept."""
