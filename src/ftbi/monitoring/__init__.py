"""Health, metrics, logging and the admin server."""
