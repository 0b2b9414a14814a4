"""The two factors as the solver sees them."""
