"""Meshes, mesh files and point location."""
