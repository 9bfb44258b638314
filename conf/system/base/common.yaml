equilibrium: null # [x_eq, u_eq]
delays: 0
feedthrough: false
angles: [] # the states, by position, with each turn of which the dynamics repeat

control: # the tasks' settings for this plant; null follows the data
  Q: null # on the states. MPC and NMPC take the tracked ones' part
  R: null
  track: [0]
  first_set_point: null
  set_point: null
  reference: null # corners [[time, value, ...], ...], a file of such rows, or file.py:f of the time
  duration: null # of the reference; a function needs it
  repeat: false # whether the reference begins again, or is held at its end
  start: null # the states at time 0; null is a simulated plant's equilibrium, or else the reference
  u_min: null
  u_max: null
  du_min: null # on an input's change in a sample. MPC, NMPC and a link keep these four
  du_max: null
  x_min: null
  x_max: null
  trip_min: null # on a link, everything stops beyond these; null is x_min and x_max
  trip_max: null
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
  Q: null # of its LQR and servo. Its MPC weighs the tracked state by 1
  degree: 3
  features: null
  hidden: 10
  test_functions: network
  normalise: true
