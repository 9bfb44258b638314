defaults:
  - common@_here_
  - _self_

_target_: koopilot.pipeline.sources.Simulated
equations: ??? # file.py:f or package.module:f
parameters: {} # keyword arguments of f
discrete: false
dt: ???
time_unit: null # of dt, such as s or min; the exported sketch needs it
substeps: 5 # Runge-Kutta steps in a sample
box: ??? # runs start within x_eq ± box
amplitude: [] # inputs stay within u_eq ± amplitude
unit: null # what counts as 1 in a pass mark; null is the box
excitation: steps # or cosines, multisine, or a policy file.py:f of (x, t, rng)
hold: 10 # mean samples between the steps
runs: 600
length: 50
cage: auto # runs end so many boxes from x_eq; auto is 2 for a plant that runs away, else null
noise: 0.0 # on the training data, as a share of each state's standard deviation

# A rig: training and every task go through these sensors.
measured: null # the states that have a sensor, by position; null is all
sensor_noise: 0.0 # each sensor's standard deviation, in its own units
dead_time: 0 # samples from an input to its effect
state_names: null # of the measured states, as in "angle (rad)"
input_names: null
