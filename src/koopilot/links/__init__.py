"""Talking to a rig: the adapters, and the loop that runs anything on one safely."""
