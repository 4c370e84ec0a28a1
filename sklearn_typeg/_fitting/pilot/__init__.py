"""The pilot: steps that settle, on a cheap likelihood, what must be known before any mesh."""
