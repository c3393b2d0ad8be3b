"""One report model, drawn from a saved result to the terminal, HTML, PDF and xlsx."""
