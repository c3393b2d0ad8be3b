"""The second check of a saved result, with simple code that shares nothing with the optimisers."""
