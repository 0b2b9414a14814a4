"""Candidate the kernel."""
