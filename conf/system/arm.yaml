defaults:
  - base/machine@_here_
  - _self_

name: arm
equations: koopilot.systems.machines:arm
dt: 0.02
state_names: [shoulder (rad), elbow (rad), shoulder speed (rad/s), elbow speed (rad/s)]
input_names: [shoulder torque (N m), elbow torque (N m)]
angles: [0, 1]
box: [2.3, 1.8, 4, 5]
amplitude: [16, 6]
sensor_noise: [0.001, 0.001, 0.02, 0.02]
unit: 0.3
control:
  track: [0, 1]
  reference: koopilot.systems.machines:waving
  duration: 3
  repeat: true
  u_min: [-16, -6]
  u_max: [16, 6]
