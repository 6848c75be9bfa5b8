"""Mesh files. Each reader takes the bytes of a file, and believes no count until the data are there."""
