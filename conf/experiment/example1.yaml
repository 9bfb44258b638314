# @package _global_
# The paper's Example 1: its table of modelling errors, and the embedded space.
defaults:
  - override /system: sine_map
  - override /model: sine_model
  - override /task: embedding

study: example1
