"""What a model is put to: each task returns metrics and series."""
