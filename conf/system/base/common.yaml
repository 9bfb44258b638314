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
  du_min: null # on an input's change in a sample. MPC and NMPC keep these four
  du_max: null
  x_min: null
  x_max: null
  speed: 1.0 # below 1 is gentler and has wider margins, above 1 quicker
  safe_input: null # what the controller returns once it has tripped on a fault
  u_preferred: null # where spare inputs return to
  beside_pid: true # set a well-tuned PID beside the controller, on a step and a load
  present_pid: null # to compare with, as in {kp: 2, ki: 0.1, kd: 5}
  horizon: null
  preview: false # whether MPC is shown each set point before it comes
  lqr_steps: null
  servo_steps: null
  mpc_steps: null

paper: # the baselines' settings for this plant
  degree: 3
  features: null
  hidden: 10
  test_functions: network
  normalise: true
