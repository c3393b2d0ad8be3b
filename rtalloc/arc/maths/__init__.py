"""VMAT maths on plain arrays: fluence optimisation, leaf matching, toughness and borders."""
