"""Following a reference: one nominal plan on the model, and laws that keep the plant near it."""
