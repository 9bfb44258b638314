defaults:
  - mpc
  - _self_

name: mpc_paper
offset_free: false
