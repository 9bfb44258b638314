path: flexible_arm.csv
time: time
states: [angle]
inputs: [torque]
control:
  first_set_point: -0.4
  set_point: 0.7
  u_min: -1.3
  u_max: 1.3
