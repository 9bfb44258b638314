path: oven.csv
time: time
states: [temperature]
inputs: [power]
control:
  first_set_point: 180
  set_point: 350
  u_min: 0
  u_max: 4
  safe_input: 0
