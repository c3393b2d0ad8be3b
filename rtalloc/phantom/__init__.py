"""Generated anatomy and simple dose models, for the demos and the tests. All of it is synthetic."""
