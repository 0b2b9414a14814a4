"""The components that many random starts agree on."""
