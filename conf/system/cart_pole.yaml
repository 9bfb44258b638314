defaults:
  - base/machine@_here_
  - _self_

name: cart_pole
equations: koopilot.systems.machines:cart_pole
dt: 0.05
state_names: [position (m), speed (m/s), angle (rad), spin (rad/s)]
input_names: [force (N)]
angles: [2]
box: [1, 3, 3.2, 11]
amplitude: [10]
sensor_noise: [0.003, 0.01, 0.005, 0.02]
unit: 1
control:
  track: [0, 2]
  reference: [[0, 0, 0], [1, 0, 0], [1, 0, 3.14159], [5, 0, 3.14159]] # up, after a second
  u_min: -10
  u_max: 10
