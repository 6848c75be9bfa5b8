"""`fit` and what it returns. Each folder uses only those before it:

conditioning  The data's say on the terms, at given parameters.
search        The objectives, and Newton's method on them.
checks        Standard errors, notes, and checks of the mesh.
results       Predictions, draws and tables, for a fit and a posterior alike.
storage       Files and pickles.
bayes         The posterior of the parameters.
"""
