"""Parameters as objects, each made by its owner, and the vector θ of the free ones that a search moves."""
