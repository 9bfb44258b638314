# @package model
defaults:
  - 06_damped
  - _self_

name: 07_state_loss
recipe:
  lifted_weight: 0.0
