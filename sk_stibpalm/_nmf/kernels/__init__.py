"""The compiled loops. Both factors are stored component-major, as (rank, items) arrays."""
