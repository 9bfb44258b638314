Q: ${system.control.Q}
R: ${system.control.R}
u_min: ${system.control.u_min}
u_max: ${system.control.u_max}
speed: ${system.control.speed}
safe_input: ${system.control.safe_input}
u_preferred: ${system.control.u_preferred}
present_pid: ${system.control.present_pid}
beside_pid: ${system.control.beside_pid}
controller: null # your own in place of ours, as file.py:Name
metrics: null # further ones, as file.py:f of (model, tables)
disturbance: 0.0 # a constant added to the input
filter: auto # chosen with the weights; false, or a number for a fixed design's process noise
noise: 0.0 # on the measurements, as a share of each state's standard deviation
