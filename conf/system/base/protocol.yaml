# What the paper's three benchmarks share.
defaults:
  - simulated@_here_
  - _self_

dt: 0.05
box: [3, 3]
amplitude: [1]
unit: 1
excitation: cosines
cage: null
control:
  Q: ${system.paper.Q}
  R: 1
  first_set_point: -1
  set_point: 1
  horizon: 20
  preview: true
  lqr_steps: 400
  servo_steps: 600
  mpc_steps: 400
paper:
  Q: [100, 1]
  features: 2
  normalise: false
