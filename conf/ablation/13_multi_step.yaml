# @package model
defaults:
  - 12_instruments
  - _self_

name: 13_multi_step
recipe:
  horizon: 150
