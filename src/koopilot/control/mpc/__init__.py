"""Model predictive control: one problem, one condensing, thin back ends. NMPC repeats them."""
