# Only the arm's angle is measured: not its speed, and nothing of the motor.
defaults:
  - base/rig@_here_
  - _self_

name: flexible_arm
equations: koopilot.systems.rigs:flexible_arm
dt: 0.04
box: [1, 1, 1, 1]
amplitude: [1.3]
hold: 20
measured: [0]
sensor_noise: 0.005
state_names: [angle (rad)]
input_names: [torque (N m)]
control:
  first_set_point: -0.4
  set_point: 0.7
  u_min: -1.3
  u_max: 1.3
