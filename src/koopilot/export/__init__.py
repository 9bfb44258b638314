"""Taking a model or a controller elsewhere: python-control, or C."""
