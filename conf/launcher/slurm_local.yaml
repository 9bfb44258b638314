# @package _global_
# The Slurm launcher's machinery on this machine. It starts all jobs at once.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 30
