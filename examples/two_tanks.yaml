equations: two_tanks.py:levels
dt: 2.0
equilibrium: [[0.49, 0.36], [1.92e-4, 0.68e-4]]
box: [0.3, 0.3] # runs start this far from the equilibrium, at most
amplitude: [0.6e-4, 0.6e-4] # and the pumps are varied by this much
state_names: [first level (m), second level (m)]
input_names: [first pump (m³/s), second pump (m³/s)]
control:
  track: [0, 1]
  first_set_point: [0.4, 0.35]
  set_point: [0.55, 0.45]
  u_min: 0
  u_max: 4e-4
