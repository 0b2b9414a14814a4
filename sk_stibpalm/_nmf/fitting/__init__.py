"""From a request to a list of stages, and from those to a fitted model."""
