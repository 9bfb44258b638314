"""From a model, limits and a speed to frozen settings. No default is chosen anywhere else."""
