"""Read-only HTTP: metrics, status and the live page."""
