"""The files that hold a model, one module a format."""
