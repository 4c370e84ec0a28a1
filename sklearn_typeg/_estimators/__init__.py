"""The estimators, their input handling and their stored state."""
