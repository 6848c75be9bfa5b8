"""What `fit` is asked to estimate: responses and terms bound to a table, their parameters, and priors on those.

Everything that depends on the kind of a term, a density or a metric ends here. The layers above see only
`Data`, a `State`, and a `ParameterSpace`.
"""
