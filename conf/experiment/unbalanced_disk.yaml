# @package _global_
# The unbalanced disk (G. Beintema, TU Eindhoven), in radians.
defaults:
  - override /system: measured
  - override /task: predict

study: measured
system:
  name: unbalanced_disk
  path: ${oc.env:KOOPILOT_DATA,data}/unbalanced_disk/training-val-test-data.csv
  states: [th]
  inputs: [u]
  dt: 0.025
  rows: [0, 28000]
  tests:
    test: {rows: [28000, null]}
  warmup: 50
