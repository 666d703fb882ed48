"""Open data for maps of chargers, in OCPI 2.2.1: the place, the ports and the price."""
