"""Power limits: from the daemon's grants to charging profiles, and from samples to the power drawn."""
