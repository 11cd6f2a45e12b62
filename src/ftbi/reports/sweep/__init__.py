"""The results of `ftbi sweep`: one replay's overall lift for each combination of settings."""
