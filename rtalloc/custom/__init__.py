"""Cases whose values come from the user: a table, a command, or a person."""
