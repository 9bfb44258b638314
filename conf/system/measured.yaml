defaults:
  - base/common@_here_
  - _self_

name: measured
_target_: koopilot.pipeline.sources.Measured
path: ??? # a file or a glob
states: ??? # columns, by name or by position from 0
inputs: []
time: null # a column; or give dt
dt: null
episode: null # a column that labels the runs
rows: null # [first, end)
decimal: null
encoding: null
delays: auto
holdout: 0.3 # the share kept for the test, unless tests are named
warmup: 10 # samples of a test run that the model is shown
tests: {}
