"""A commented case of each kind, for `init`."""
