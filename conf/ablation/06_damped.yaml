# @package model
defaults:
  - 05_n_features
  - _self_

name: 06_damped
recipe:
  damping: auto
