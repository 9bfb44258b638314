defaults:
  - common@_here_
  - _self_

_target_: koopilot.pipeline.linked.Linked
link: ??? # one of object, serial, modbus and fmu, with its keys
dt: ??? # in seconds
states: ??? # names, as in "temperature (°C)"
inputs: ???
rest: ??? # the input that holds the plant now
under: null # for an unstable plant, the file of a controller that holds it
delays: auto
