equilibrium: null # [x_eq, u_eq]
delays: 0
feedthrough: false

control: # the tasks' settings for this plant; null follows the data
  Q: null
  R: null
  track: [0]
  first_set_point: null
  set_point: null
  u_min: null
  u_max: null
  horizon: null
  lqr_steps: null
  servo_steps: null
  mpc_steps: null

paper: # the baselines' settings for this plant
  degree: 3
  features: null
  hidden: 10
  test_functions: network
  normalise: true
