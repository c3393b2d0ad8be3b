"""The allocation meeting in a browser."""
