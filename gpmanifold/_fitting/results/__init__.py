"""Predictions, draws and tables, which a fit and a posterior offer alike."""
