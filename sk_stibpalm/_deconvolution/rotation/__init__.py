"""The search for a blur that varies across the frame because the camera rolled."""
