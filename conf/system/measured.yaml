defaults:
  - base/common@_here_
  - _self_

name: measured
_target_: koopilot.pipeline.sources.Measured
path: ??? # a file, a glob, or a list of them
states: ??? # columns, by name or by position from 0
inputs: []
disturbances: [] # inputs that are measured but cannot be set
excitation: [] # the set point or added signal of a log taken in closed loop
input_before: null # the inputs under which the plant was at rest before the log
time: null # a column; or give dt
time_unit: null # ms, us, min, days... if the column's name does not say
resample: null # a sample time, to align columns logged at different times
sheet: null
dt: null
episode: null # a column that labels the runs
rows: null # [first, end)
decimal: null
encoding: null
delays: auto
holdout: 0.3 # the share kept for the test, unless tests are named
warmup: 10 # samples of a test run that the model is shown
tests: {}
