"""How well a kernel explains an image, and how sure that is."""
