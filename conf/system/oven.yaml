# Only the probe is measured, and the power arrives 20 s late.
defaults:
  - base/rig@_here_
  - _self_

name: oven
equations: koopilot.systems.rigs:oven
dt: 4.0
equilibrium: [[532.1595, 270, 270], [2]]
box: [150, 150, 150]
amplitude: [2]
hold: 25
measured: [2]
sensor_noise: 1.0
dead_time: 5
state_names: [temperature (°C)]
input_names: [power (kW)]
control:
  first_set_point: 180
  set_point: 350
  u_min: 0
  u_max: 4
