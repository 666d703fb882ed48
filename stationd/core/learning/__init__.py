"""Learns traffic, demand and service time from the controller's events. See docs/inside/learning.md.

`learner` decides what counts as evidence, `memory` stores it, and `report` shows it. `arrival_rate`,
`energy_demand`, `traffic_response`, `service_time` and `speeds` each measure one thing.

For the price, `price_elasticity` holds what is believed of the drivers, `trials` varies the price to find out
more, and `price_guard` limits how far the price may move. `price_learner` joins those three to the plan.
"""
