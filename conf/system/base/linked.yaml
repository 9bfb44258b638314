defaults:
  - common@_here_
  - _self_

_target_: koopilot.pipeline.linked.Linked
link: ??? # one of object, serial, modbus and fmu, with its keys
dt: ??? # in seconds
states: ??? # names, as in "temperature (°C)"
inputs: ???
rest: ??? # the input that holds the plant now
disturbances: [] # names of what the link reads after the states: measured, but not set
under: null # what holds an unstable plant: a PID's gains {kp, ti, td}, or a controller's file
delays: auto
