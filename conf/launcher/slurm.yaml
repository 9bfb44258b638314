# @package _global_
# Point MLFLOW_TRACKING_URI at a server: SQLite is not safe on a network file system.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 30
    cpus_per_task: 1
    mem_gb: 4
    array_parallelism: 64
