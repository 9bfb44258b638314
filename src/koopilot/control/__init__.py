"""LQR, servo and MPC on a lifted model, and the check that vets them."""
