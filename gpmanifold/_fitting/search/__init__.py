"""The objectives that a fit maximises, and the search for their maximum."""
