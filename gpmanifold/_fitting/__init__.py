"""Maximum likelihood in one call, and its result."""
