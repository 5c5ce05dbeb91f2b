"""Guards against a model that is quietly wrong."""
