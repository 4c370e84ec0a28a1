"""Moving windows: separate fits in overlapping boxes, and their blended predictions."""
