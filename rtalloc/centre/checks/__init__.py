"""The second check of a centre's result, with code apart from the search."""
