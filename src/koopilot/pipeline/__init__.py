"""The command line: Hydra in, a run folder and MLflow out."""
