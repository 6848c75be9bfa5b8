"""Tables of any dataframe library, the levels of a column, and covariates as a matrix."""
