"""Trajectories, the files they come from, and their delay states."""
