"""What a station would have earned: every policy on the same arrivals, against the best flat price."""
