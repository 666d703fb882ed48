# A depot whose vans come back in the afternoon and leave at seven. Copy this file and make it yours.
# docs/reference/deadlines.md explains it, and `make demo ARGS="-c config/depot.yaml --speed 1200"` shows a night of it.
station:
  id: depot
  ports: 8
  port_power_kw: 11              # what a van takes where nothing holds it back
  parking_places: 8              # every van has its own socket
  max_power_kw: 55               # all ports together
  resume_within_s: always        # after any outage, the van at a socket is taken to be the same
  timezone: Europe/Amsterdam
  currency: EUR
  equipment:                     # an AC socket gives 6 A or nothing
    1: &socket {max_power_kw: 11, min_power_kw: 4.2}
    2: *socket
    3: *socket
    4: *socket
    5: *socket
    6: *socket
    7: *socket
    8: *socket
drivers:
  arrivals_per_hour: {"00:00": 0, "15:00": 1.5, "19:00": 0}
  observed: {price_per_kwh: 0.25, energy_kwh: 35}
  battery_kwh: 75
  energy_cv: 0.3
pricing:
  fixed_price_per_kwh: 0.25      # what the fleet is billed
  when_unprofitable: sell        # a van must charge, whatever the night costs
  wait_penalty_per_minute: 0
admission:
  policy: qba                    # no gate: whoever finds a socket charges
deadlines:
  enabled: true
  ready_by: "07:00"              # for every van that states no time
  margin_s: 3600                 # finish an hour early
groups:
  early:                         # these cards or links have terms of their own
    accounts: [van-1, van-2]
    ready_by: "05:00"
    always_admit: true
tariff:
  surcharge_per_kwh: {"07:00": 0.10, "23:00": 0.06}   # the grid's day and night fees, added to the feed's prices
  fallback_per_kwh: 0.20         # all-in, while the feed has given no price
  peak_per_kw_month: 4           # what the grid charges for the month's highest quarter-hour
# ocpp:                          # `stationd ocpp`: see docs/reference/ocpp.md
#   walk_up: card
#   walk_up_energy: full
#   cards: {van-1: 04A1B2C3, van-2: 04D4E5F6}
#   chargers:
#     CP1: {connectors: {1: 1, 2: 2}, password_file: /etc/stationd/cp1}
