"""What a user should know about a finished fit: standard errors, notes, and whether its mesh is fine enough."""
