"""Plants and their simulation."""
