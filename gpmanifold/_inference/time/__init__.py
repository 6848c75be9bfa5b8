"""The routes for fields over time: tables of times × places, and a state-space model."""
