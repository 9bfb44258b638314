defaults:
  - base/learner@_here_
  - _self_

name: oblique
_target_: koopilot.Oblique
recipe: # docs/method.md explains each switch
  _target_: koopilot.Recipe
  optimiser: gauss_newton
  iterations: 30
  pairs: 3000
  hidden: null
  activation: auto
  test_functions: residual # or orthogonal, or file.py:Name
  anchor: true
  damping: auto
  fallback: true
  horizon: 150
  fit_starts: true
  instruments: true
  ridge: 1.0
  restarts: null
  inputs: auto
  disturbance: true
  terms: null # further ones of stage 2's loss, as file.py:f
  features: null # or a PyTorch module of your own, as file.py:Name
  lifted_weight: 0.0
  normalise: true
