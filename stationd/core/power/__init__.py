"""One grid connection for all ports. Power is in whole watts here, so that sums are exact."""
