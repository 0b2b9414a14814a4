"""Finding the kernel."""
