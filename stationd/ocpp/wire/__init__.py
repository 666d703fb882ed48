"""The WebSockets, and each OCPP version's words turned into those of news.py and back."""
