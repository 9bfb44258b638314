link:
  object: tclab_rig.py:Lab
dt: 10
states: [temperature (°C)]
inputs: [heater (%)]
rest: 0
control:
  u_min: 0
  u_max: 100
  x_min: 10
  x_max: 85
  safe_input: 0
  first_set_point: 40
  set_point: 55
