"""The kinds of term, one class each, and what they are built from. `kind.py` says what a kind must offer."""
