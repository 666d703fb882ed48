"""The host of the controller: the engine, and the asyncio loop that drives it."""
