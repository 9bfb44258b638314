# A simulated heater behind a link, to watch a live run without hardware.
defaults:
  - base/linked@_here_
  - _self_

name: demo
link:
  object: koopilot.links.demo:Heater
  arguments:
    speed_up: 100 # times faster than real time
dt: 1.0
states: [temperature (°C)]
inputs: [heater (%)]
rest: 0
control:
  u_min: 0
  u_max: 100
  x_min: 5
  x_max: 90
  safe_input: 0
  first_set_point: 40
  set_point: 55
