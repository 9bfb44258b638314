# What the shipped machines share. They do not stay put, so they are trained on many short runs
# from all over the box, and every state has a noisy sensor.
defaults:
  - simulated@_here_
  - _self_

time_unit: s
runs: 800
length: 10
hold: 2
cage: null
substeps: 2
control:
  beside_pid: false # no single loop holds them
