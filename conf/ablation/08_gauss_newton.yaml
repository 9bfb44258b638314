# @package model
defaults:
  - 07_state_loss
  - _self_

name: 08_gauss_newton
recipe:
  optimiser: gauss_newton
  iterations: 30
