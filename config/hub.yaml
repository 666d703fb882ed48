# A fast-charging hub that buys on the day-ahead market. Copy this file and make it yours.
# `stationd check -c FILE` says what your settings imply; docs/reference/settings.md lists every key.
station:
  id: hub                        # in every topic, and the label of every metric
  ports: 4                       # numbered from 1
  port_power_kw: 100             # the average while charging, not the nameplate
  parking_places: 12             # cars on site, charging or waiting
  changeover_s: 120              # from one car's end to the next car's start
  claim_timeout_s: 300           # a called driver who has not started by then is a no-show
  give_up_s: 86400               # a visit ends after waiting this long, or this long with no new reading
  timezone: Europe/Helsinki
  currency: EUR
  # max_power_kw: 200            # all ports together: see docs/reference/power.md
  # equipment:
  #   1: {max_power_kw: 150, plugs: [ccs, chademo]}
drivers:
  # A first guess: the daemon learns the real traffic and demand. These rates are at the observed price.
  arrivals_per_hour: {"00:00": 2, "06:00": 8, "10:00": 13, "15:00": 18, "19:00": 9, "22:00": 4}
  observed: {price_per_kwh: 0.65, energy_kwh: 28}   # your price today, and the average visit at it
  elasticity_per_kwh: 0.24       # a price 10% higher sells 0.4 kWh less a visit
  traffic_elasticity: 2          # and keeps about 18% of the drivers away
  battery_kwh: 100               # no request is larger
  energy_cv: 0.5                 # how much drivers differ: standard deviation over mean
pricing:
  wait_penalty_per_minute: 0.4   # what a minute of one driver's wait costs you in goodwill
  min_price_per_kwh: 0.30
  max_price_per_kwh: 0.99
  step: 0.01
  vat_percent: 25.5              # posted prices include it
  when_unprofitable: close       # or sell
  # idle_fee: {per_minute: 0.20, grace_s: 600, max: 15}   # for staying plugged in after the charge
admission:
  policy: joap                   # or wait_limit, which earns more when drivers differ
  admit_if_free: true            # nobody is turned away beside a free port
tariff:
  surcharge_per_kwh: 0.08        # grid fees and taxes, added to prices from the feed
  fallback_per_kwh: 0.20         # all-in, when neither the feed nor the schedule covers the moment
  # Without a feed, give a fixed all-in table. The first row that matches counts.
  # schedule:
  #   - {from: "07:00", to: "22:00", days: [mon, tue, wed, thu, fri], months: [11, 12, 1, 2, 3], price_per_kwh: 0.24}
  #   - {price_per_kwh: 0.16}
mqtt:
  host: 127.0.0.1
  port: 1883
  # username: stationd
  # password_file: /etc/stationd/mqtt-password
  # tls: true                    # or {ca_file: ..., cert_file: ..., key_file: ...}
http:
  host: 127.0.0.1
  port: 9847
# ocpp:                          # `stationd ocpp`: see docs/reference/ocpp.md
#   walk_up: card
#   walk_up_energy: full
#   cards: {van-1: 04A1B2C3}
#   chargers:
#     CP1: {connectors: {1: 1, 2: 2}, password_file: /etc/stationd/cp1}
# kiosk:                         # `stationd kiosk`: see docs/reference/kiosk.md
#   public_url: https://charge.example.org
