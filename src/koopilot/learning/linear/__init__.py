"""The model to beat: a linear one, with its dead times, order, integrators and disturbance."""
