Q: ${system.control.Q}
R: ${system.control.R}
u_min: ${system.control.u_min}
u_max: ${system.control.u_max}
disturbance: 0.0 # a constant added to the input
filter: auto # false, or a number: above 1 is quicker, below 1 quieter
noise: 0.0 # on the measurements, as a share of each state's spread
