"""Separate fits in overlapping windows: boxes, tasks, blending and the table."""
