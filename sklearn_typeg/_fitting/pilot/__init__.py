"""The steps that settle, on a cheap likelihood, what must be known before there is a mesh."""
