defaults:
  - oblique
  - _self_

name: oblique_paper
recipe:
  optimiser: bfgs
  iterations: 500
  pairs: null
  hidden: ${system.paper.hidden}
  activation: swish
  test_functions: ${system.paper.test_functions}
  anchor: false
  damping: null
  fallback: false
  horizon: 1
  fit_starts: false
  instruments: false
  ridge: 0.0
  restarts: 1
  inputs: false
  disturbance: false
  features: ${system.paper.features}
  lifted_weight: 1.0
  normalise: ${system.paper.normalise}
