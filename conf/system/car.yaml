defaults:
  - base/machine@_here_
  - _self_

name: car
equations: koopilot.systems.machines:car
dt: 0.1
state_names: [east (m), north (m), heading (rad), speed (m/s)]
input_names: [acceleration (m/s²), steering (rad)]
angles: [2]
box: [3, 2, 3.2, 2.2]
amplitude: [2, 0.5]
sensor_noise: [0.004, 0.004, 0.006, 0.01]
unit: 0.5
control:
  track: [0, 1]
  reference: koopilot.systems.machines:oval
  duration: 10
  repeat: true
  start: [0, -1.5, 0, 1.5]
  u_min: [-2, -0.5]
  u_max: [2, 0.5]
