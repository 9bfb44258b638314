# @package model
defaults:
  - 11_ridge
  - _self_

name: 12_instruments
recipe:
  instruments: true
