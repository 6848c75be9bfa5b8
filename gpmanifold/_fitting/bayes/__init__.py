"""The posterior of the parameters, and answers that mix over it."""
