"""The fitted model, its liftings and its file format. NumPy alone."""
