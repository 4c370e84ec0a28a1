"""What each model is: its structure, and its parameters with their units and starting values."""
