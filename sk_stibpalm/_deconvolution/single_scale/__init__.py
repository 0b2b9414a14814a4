"""``multiscale=False``: the paper's problem as it stands."""
