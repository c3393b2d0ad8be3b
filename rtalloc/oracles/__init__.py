"""What makes any function a cached, parallel oracle: the store, workers and outside commands."""
