"""Vetting a controller with the model alone, before it meets the plant."""
