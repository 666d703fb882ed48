# Four rapid chargers at Lochee, from Dundee City Council's open log of summer 2018, for benchmarks and tests.
# Its drivers are the paper's, who never stay away. For a real station, start from hub.yaml or from calibrate.
station:
  id: lochee
  ports: 4
  port_power_kw: 30              # the log's average; the nameplate says 50
  changeover_s: 120              # assumed
  timezone: Europe/London
drivers:
  arrivals_per_hour: {
    "00:00": 1.63, "01:00": 2.03, "02:00": 1.35, "03:00": 0.99, "04:00": 1.34, "05:00": 1.27,
    "06:00": 1.63, "07:00": 1.57, "08:00": 1.91, "09:00": 3.15, "10:00": 3.57, "11:00": 4.01,
    "12:00": 4.11, "13:00": 4.05, "14:00": 4.76, "15:00": 5.18, "16:00": 4.59, "17:00": 4.33,
    "18:00": 3.67, "19:00": 3.85, "20:00": 3.71, "21:00": 3.20, "22:00": 2.68, "23:00": 2.24}
  observed: {price_per_kwh: 0.55, energy_kwh: 11.3}   # the log's mean energy, at an assumed price
  elasticity_per_kwh: 0.05       # assumed
  energy_cv: 0.6
pricing:
  wait_penalty_per_minute: 0.4   # assumed
admission:
  admit_if_free: true
tariff:
  surcharge_per_kwh: 0.08        # assumed
  fallback_per_kwh: 0.20
learning:
  enabled: false
