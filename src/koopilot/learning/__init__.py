"""Learners: each turns trajectories into an immutable model."""
