"""The final image, under a known kernel."""
