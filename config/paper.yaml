# The station of the JoAP paper (Wang, Bi, Zhang and Huang, arXiv 1705.02116), from its Table II.
# Try:  stationd check -c config/paper.yaml
station:
  id: paper
  ports: 4
  port_power_kw: 11.5
  parking_places: 40
  currency: USD
drivers:
  # By local time; each rate holds until the next.
  arrivals_per_hour: {"00:00": 18, "04:00": 6, "08:00": 18, "12:00": 24}
  battery_kwh: 100
  elasticity_per_kwh: 0.05
  full_battery_utility: 50       # an assumption: the paper does not give it
  energy_cv: 0                   # all its drivers are alike
pricing:
  wait_penalty_per_minute: 0.4   # the paper's low penalty; its high one is 1.0
admission:
  policy: joap
  tau: auto                      # the paper fixes it at 1.01, which earns a few percent less
tariff:
  fallback_per_kwh: 0.30
  # As printed, which is about ten times Finland's real prices of early 2017.
  schedule:
    "00:00": 0.2449
    "04:00": 0.2932
    "08:00": 0.3302
    "12:00": 0.3093
    "16:00": 0.3352
    "20:00": 0.2732
learning:
  enabled: false                 # the paper takes traffic and demand as known
