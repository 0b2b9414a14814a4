"""Reading images, and what can be measured of them without knowing the blur."""
