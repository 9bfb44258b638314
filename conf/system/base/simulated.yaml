defaults:
  - common@_here_
  - _self_

_target_: koopilot.pipeline.sources.Simulated
equations: ??? # file.py:f or package.module:f
parameters: {} # keyword arguments of f
discrete: false
dt: ???
substeps: 5 # Runge-Kutta steps in a sample
box: ??? # runs start within x_eq ± box
amplitude: [] # inputs stay within u_eq ± amplitude
unit: null # what counts as 1 in a pass mark; null is the box
excitation: steps # or cosines, multisine
runs: 600
length: 50
noise: 0.0 # on the training data, as a share of each state's spread
