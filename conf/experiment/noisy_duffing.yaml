# @package _global_
# Duffing with 10% sensor noise in training, scored against the clean truth.
defaults:
  - override /system: duffing_noisy
  - override /task: predict

study: noisy
