# @package model
defaults:
  - 08_gauss_newton
  - _self_

name: 09_network
recipe:
  hidden: null
  activation: auto
