"""The servo and the MPC exactly as the paper has them."""
