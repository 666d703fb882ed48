# Each case lists every alert that fires, so a station that is not named must stay quiet.
rule_files: [stationd.rules.yml]
tests:
  - name: a daemon that is down, and not one that missed a scrape
    interval: 1m
    input_series:
      - {series: 'up{job="stationd", station="a"}', values: 1 0x9}
      - {series: 'up{job="stationd", station="b"}', values: 1 1 1 1 0 1x5}
      - {series: 'up{job="other", station="c"}', values: 0x9}
    promql_expr_test:
      - eval_time: 2m
        expr: &firing count by (alertname, station) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 4m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdDown", station="a"}', value: 1}

  - name: a job that is not scraped at all
    interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: 1x9}
    promql_expr_test:
      - eval_time: 4m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdDown"}', value: 1}

  - name: restarts in a row, and not one
    interval: 1m
    input_series:
      - &up {series: 'up{job="stationd"}', values: 1x120}
      - {series: 'process_start_time_seconds{job="stationd", station="a"}', values: 0+60x5}
      - {series: 'process_start_time_seconds{job="stationd", station="b"}', values: 0 0 120x3}
    promql_expr_test:
      - eval_time: 5m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdRestarting", station="a"}', value: 1}

  - name: a broker that is lost, and not one that restarts
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_broker_connected{station="a"}', values: 1 0x9}
      - {series: 'stationd_broker_connected{station="b"}', values: 1 1 1 1 0 1x5}
    promql_expr_test:
      - eval_time: 4m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdBrokerLost", station="a"}', value: 1}

  - name: storage that fails on and off, until it recovers
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_storage_ok{station="a"}', values: 1 0 1 0 1x9}
      - {series: 'stationd_storage_ok{station="b"}', values: 1x13}
    promql_expr_test:
      - eval_time: 4m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdStorageFailing", station="a"}', value: 1}
      - {eval_time: 10m, expr: *firing, exp_samples: []}

  - name: a database set aside
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_storage_corrupt_files{station="a"}', values: 0 1 1}
      - {series: 'stationd_storage_corrupt_files{station="b"}', values: 0 0 0}
    promql_expr_test:
      - eval_time: 2m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdDatabaseCorrupt", station="a"}', value: 1}

  - name: a solver that goes on failing, and not one that fails once
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_solver_ok{station="a"}', values: 1 0x9}
      - {series: 'stationd_solver_ok{station="b"}', values: 1 1 1 1 0 1x5}
    promql_expr_test:
      - eval_time: 4m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdSolverFailing", station="a"}', value: 1}

  - name: a message set aside and a lost session, for an hour, and not old ones
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_set_aside_total{station="a"}', values: 0 0 1x90}
      - {series: 'stationd_set_aside_total{station="b"}', values: 3x92}
      - {series: 'stationd_broker_sessions_lost_total{station="a"}', values: 2x92}
      - {series: 'stationd_broker_sessions_lost_total{station="b"}', values: 0 _ 1x90}
    promql_expr_test:
      - eval_time: 4m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdMessageSetAside", station="a"}', value: 1}
          - {labels: '{alertname="StationdBrokerSessionLost", station="b"}', value: 1}
      - {eval_time: 70m, expr: *firing, exp_samples: []}

  - name: a clock that stays wrong, and not one that is soon set
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_clock_ok{station="a"}', values: 0x20}
      - {series: 'stationd_clock_ok{station="b"}', values: 0 0 1x20}
    promql_expr_test:
      - eval_time: 6m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdClockWrong", station="a"}', value: 1}

  - name: a refused status, and not a refused arrival
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_refused_messages_total{station="a", topic="status"}', values: 0 0 1x60}
      - {series: 'stationd_refused_messages_total{station="b", topic="arrival"}', values: 0 0 1x60}
    promql_expr_test:
      - eval_time: 4m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdStatusRefused", station="a"}', value: 1}
      - {eval_time: 40m, expr: *firing, exp_samples: []}

  - name: day-ahead prices that end, and not a station without a feed
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_prices_known_ahead_seconds{station="a"}', values: 126000 21900-60x30}
      - {series: 'stationd_prices_known_ahead_seconds{station="b"}', values: 126000 39600-60x30}
      - {series: 'stationd_prices_known_ahead_seconds{station="c"}', values: 0x31}
    promql_expr_test:
      - {eval_time: 10m, expr: *firing, exp_samples: []}
      - eval_time: 20m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdPricesRunningOut", station="a"}', value: 1}

  - name: a single price that is not renewed, and not one renewed hourly
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_prices_known_ahead_seconds{station="a"}', values: 7200-60x119}
      - {series: 'stationd_prices_known_ahead_seconds{station="b"}', values: 7200-60x59 7200-60x59}
    promql_expr_test:
      - {eval_time: 59m, expr: *firing, exp_samples: []}
      - eval_time: 110m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdPricesRunningOut", station="a"}', value: 1}

  - name: the fallback, and a schedule only in place of a feed
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_cost_source{station="a", source="fallback"}', values: 1x20}
      - {series: 'stationd_cost_source{station="b", source="schedule"}', values: 1x20}
      - {series: 'stationd_price_messages_total{station="b"}', values: 3x20}
      - {series: 'stationd_cost_source{station="c", source="schedule"}', values: 1x20}
      - {series: 'stationd_cost_source{station="c", source="fallback"}', values: 0x20}
      - {series: 'stationd_price_messages_total{station="c"}', values: 0x20}
    promql_expr_test:
      - {eval_time: 10m, expr: *firing, exp_samples: []}
      - eval_time: 16m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdOnFallbackCost", station="a"}', value: 1}
          - {labels: '{alertname="StationdOnFallbackCost", station="b"}', value: 1}

  - name: ports that are out of order, and not one that is idle or out of service
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_port_state_seconds{station="a", port="1", state="faulted"}', values: 0+60x15}
      - {series: 'stationd_port_state_seconds{station="b", port="1", state="offline"}', values: 0+60x15}
      - {series: 'stationd_port_state_seconds{station="c", port="1", state="unknown"}', values: 0+60x15}
      - {series: 'stationd_port_state_seconds{station="d", port="1", state="available"}', values: 0+60x15}
      - {series: 'stationd_port_state_seconds{station="e", port="1", state="out_of_service"}', values: 90000+60x15}
    promql_expr_test:
      - {eval_time: 9m, expr: *firing, exp_samples: []}
      - eval_time: 11m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdPortOutOfOrder", station="a"}', value: 1}
          - {labels: '{alertname="StationdPortOutOfOrder", station="b"}', value: 1}
          - {labels: '{alertname="StationdPortOutOfOrder", station="c"}', value: 1}

  - name: ports that are stuck, and not a slow charge
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_port_state_seconds{station="a", port="1", state="finished"}', values: 7000+60x9}
      - {series: 'stationd_port_state_seconds{station="b", port="1", state="charging"}', values: 43000+60x9}
      - {series: 'stationd_port_state_seconds{station="c", port="1", state="charging"}', values: 20000+60x9}
    promql_expr_test:
      - {eval_time: 1m, expr: *firing, exp_samples: []}
      - eval_time: 5m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdPortStuck", station="a"}', value: 1}
          - {labels: '{alertname="StationdPortStuck", station="b"}', value: 1}

  - name: three no-shows in a row until a car starts, and not two at each of two ports
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_port_no_shows{station="a", port="1"}', values: 1 2 3x60 0x5}
      - {series: 'stationd_port_no_shows{station="b", port="1"}', values: 2x68}
      - {series: 'stationd_port_no_shows{station="b", port="2"}', values: 2x68}
    promql_expr_test:
      - {eval_time: 1m, expr: *firing, exp_samples: []}
      - eval_time: 60m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdPortNoShows", station="a"}', value: 1}
      - {eval_time: 65m, expr: *firing, exp_samples: []}

  - name: an unsound reading, none, and late energy, for half an hour, and not old ones
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_port_troubles_total{station="a", trouble="unsound_reading"}', values: 0 0 1x40}
      - {series: 'stationd_port_troubles_total{station="a", trouble="late_energy"}', values: 2x42}
      - {series: 'stationd_port_troubles_total{station="b", trouble="unsound_reading"}', values: 2x42}
      - {series: 'stationd_port_troubles_total{station="b", trouble="late_energy"}', values: 0 0 1x40}
      - {series: 'stationd_port_troubles_total{station="b", trouble="unmetered"}', values: 0 0 1x40}
    promql_expr_test:
      - eval_time: 3m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdUnsoundReading", station="a"}', value: 1}
          - {labels: '{alertname="StationdLateEnergy", station="b"}', value: 1}
          - {labels: '{alertname="StationdUnmeteredCharging", station="b"}', value: 1}
      - {eval_time: 40m, expr: *firing, exp_samples: []}

  - name: charging that nobody assigned
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_port_troubles_total{station="a", trouble="unassigned_charging"}', values: 0 0 1x40}
      - {series: 'stationd_port_troubles_total{station="b", trouble="fault"}', values: 0 0 1x40}
    promql_expr_test:
      - eval_time: 3m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdUnassignedCharging", station="a"}', value: 1}
      - {eval_time: 40m, expr: *firing, exp_samples: []}

  - name: waits of 20 minutes where 2 were planned, and not where 10 were, nor for three cars
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_wait_seconds_count{station="a"}', values: 0+1x60}
      - {series: 'stationd_wait_seconds_sum{station="a"}', values: 0+1200x60}
      - {series: 'stationd_plan_mean_wait_seconds{station="a"}', values: 120x60}
      - {series: 'stationd_wait_seconds_count{station="b"}', values: 0+1x60}
      - {series: 'stationd_wait_seconds_sum{station="b"}', values: 0+1200x60}
      - {series: 'stationd_plan_mean_wait_seconds{station="b"}', values: 600x60}
      - {series: 'stationd_wait_seconds_count{station="c"}', values: 0 3x59}
      - {series: 'stationd_wait_seconds_sum{station="c"}', values: 0 3600x59}
      - {series: 'stationd_plan_mean_wait_seconds{station="c"}', values: 120x60}
    promql_expr_test:
      - {eval_time: 15m, expr: *firing, exp_samples: []}
      - eval_time: 60m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdWaitsAbovePlan", station="a"}', value: 1}

  - name: a loss in the plan or on the receipts, and not one that negative prices make up for, nor a refund
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_plan_margin_per_second{station="a"}', values: -0.01+0x30}
      - {series: 'stationd_plan_margin_per_second{station="c"}', values: 0x30}
      - {series: 'stationd_revenue_total{station="b"}', values: 0+2x30}
      - {series: 'stationd_energy_cost_total{station="b"}', values: 0+3x30}
      - {series: 'stationd_energy_credit_total{station="b"}', values: 0x30}
      - {series: 'stationd_revenue_total{station="c"}', values: 0+2x30}
      - {series: 'stationd_energy_cost_total{station="c"}', values: 0+3x30}
      - {series: 'stationd_energy_credit_total{station="c"}', values: 0+2x30}
      - {series: 'stationd_revenue_total{station="d"}', values: 0+3x30}
      - {series: 'stationd_revenue_refunded_total{station="d"}', values: 0 200x29}
      - {series: 'stationd_energy_cost_total{station="d"}', values: 0+2x30}
      - {series: 'stationd_energy_credit_total{station="d"}', values: 0 100x29}
    promql_expr_test:
      - {eval_time: 10m, expr: *firing, exp_samples: []}
      - eval_time: 20m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdSellingAtALoss", station="a"}', value: 1}
          - {labels: '{alertname="StationdSellingAtALoss", station="b"}', value: 1}

  - name: a charger that goes on ignoring its limit, or was late between two scrapes, and not one that obeys
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_port_limit_overdue{station="a", port="1"}', values: 0 1x59}
      - {series: 'stationd_port_troubles_total{station="a", trouble="limit_ignored"}', values: 0 1x59}
      - {series: 'stationd_port_limit_overdue{station="b", port="1"}', values: 0x60}
      - {series: 'stationd_port_troubles_total{station="b", trouble="limit_unconfirmed"}', values: 0 1x59}
      - {series: 'stationd_port_limit_overdue{station="c", port="1"}', values: 0x60}
      - {series: 'stationd_port_troubles_total{station="c", trouble="limit_ignored"}', values: 4x60}
    promql_expr_test:
      - eval_time: 5m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdChargerLimitNotKept", station="a"}', value: 1}
          - {labels: '{alertname="StationdChargerLimitNotKept", station="b"}', value: 1}
      - eval_time: 50m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdChargerLimitNotKept", station="a"}', value: 1}

  - name: power that stays above the limit, and not a meter's error, a limit just lowered, or a site with none
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_power_in_use_watts{station="a"}', values: 60000x9}
      - {series: 'stationd_power_limit_watts{station="a"}', values: 120000 45000x8}
      - {series: 'stationd_power_in_use_watts{station="b"}', values: 123000x9}
      - {series: 'stationd_power_limit_watts{station="b"}', values: 120000x9}
      - {series: 'stationd_power_in_use_watts{station="c"}', values: 120000x5 200x3}
      - {series: 'stationd_power_limit_watts{station="c"}', values: 120000x3 0x5}
      - {series: 'stationd_power_in_use_watts{station="d"}', values: 500000x9}
    promql_expr_test:
      - {eval_time: 3m, expr: *firing, exp_samples: []}
      - eval_time: 5m
        expr: *firing
        exp_samples: &above
          - {labels: '{alertname="StationdPowerAboveLimit", station="a"}', value: 1}
      - {eval_time: 9m, expr: *firing, exp_samples: *above}

  - name: a car with no power, an ignored stop, a silent meter and a circuit above its limit
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_port_troubles_total{station="a", trouble="no_power"}', values: 0 1x59}
      - {series: 'stationd_port_troubles_total{station="b", trouble="stop_ignored"}', values: 0 1x59}
      - {series: 'stationd_grid_meter_ok{station="c"}', values: 1 0x9 1x50}
      - {series: 'stationd_circuit_use_ratio{station="d", circuit="posts"}', values: 1.3x9 1x50}
      - {series: 'stationd_circuit_use_ratio{station="d", circuit="unit"}', values: 1.03x60}
    promql_expr_test:
      - eval_time: 5m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdCarGetsNoPower", station="a"}', value: 1}
          - {labels: '{alertname="StationdChargerIgnoresStop", station="b"}', value: 1}
          - {labels: '{alertname="StationdGridMeterSilent", station="c"}', value: 1}
          - {labels: '{alertname="StationdCircuitAboveLimit", station="d"}', value: 1}
      - {eval_time: 50m, expr: *firing, exp_samples: []}

  - name: a problem with a payment is alerted for as long as it lasts
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_payment_problems{station="a", trouble="refund_failed"}', values: 0 1x9 0x50}
    promql_expr_test:
      - eval_time: 2m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdPaymentProblem", station="a"}', value: 1}
      - {eval_time: 20m, expr: *firing, exp_samples: []}

  - name: a promise that cannot be kept is alerted at once, and a planner only when it goes on failing
    interval: 1m
    input_series:
      - *up
      - {series: 'stationd_deadline_at_risk_vehicles{station="a"}', values: 0 1x9 0x50}
      - {series: 'stationd_planner_ok{station="b"}', values: 1 0x9 1x50}
    promql_expr_test:
      - eval_time: 2m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdDeadlineAtRisk", station="a"}', value: 1}
      - eval_time: 8m
        expr: *firing
        exp_samples:
          - {labels: '{alertname="StationdDeadlineAtRisk", station="a"}', value: 1}
          - {labels: '{alertname="StationdPlannerFailing", station="b"}', value: 1}
