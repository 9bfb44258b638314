defaults:
  - base/machine@_here_
  - _self_

name: quadrotor
equations: koopilot.systems.machines:quadrotor
dt: 0.05
state_names: [across (m), height (m), tilt (rad), speed across (m/s), climb (m/s), spin (rad/s)]
input_names: [left thrust (N), right thrust (N)]
equilibrium: [0, 2.943]
box: [2.2, 1.2, 0.9, 3, 3, 4]
amplitude: [2.943, 2.943]
sensor_noise: [0.002, 0.002, 0.004, 0.01, 0.01, 0.02]
unit: 0.5
control:
  track: [0, 1]
  reference: koopilot.systems.machines:figure_of_eight
  duration: 8
  u_min: 0
  u_max: 5.886
