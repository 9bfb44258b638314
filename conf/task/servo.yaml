defaults:
  - base/control@_here_
  - _self_

name: servo
_target_: koopilot.tasks.servo.Hold
starts: 10
steps: ${system.control.servo_steps}
track: ${system.control.track}
set_point: ${system.control.set_point}
reference: ${system.control.reference}
duration: ${system.control.duration}
repeat: ${system.control.repeat}
start: ${system.control.start}
Q_integral: null
