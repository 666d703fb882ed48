# After a change:  promtool test rules stationd.rules.test.yml
groups:
  - name: stationd
    rules:
      - alert: StationdDown
        expr: up{job="stationd"} == 0 or absent(up{job="stationd"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The daemon of {{ or $labels.station $labels.instance $labels.job }} does not answer"
          action: Check the board's power and network, then read `systemctl status stationd`.

      - alert: StationdRestarting
        expr: changes(process_start_time_seconds{job="stationd"}[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The daemon of {{ $labels.station }} keeps restarting"
          action: Look in `journalctl -u stationd` for the watchdog, the memory cap or a crash.

      - alert: StationdBrokerLost
        expr: stationd_broker_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.station }} has no broker, so no car gets an answer"
          action: "`systemctl status stationd` gives the cause; check the broker, the password and the certificate."

      - alert: StationdStorageFailing
        # A nearly full disk fails on and off, which `== 0` with a `for` would miss.
        expr: min_over_time(stationd_storage_ok[5m]) == 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.station }} cannot store its state, and admits nobody meanwhile"
          action: Free some space or replace the card. The daemon recovers by itself; do not delete its files.

      - alert: StationdDatabaseCorrupt
        expr: stationd_storage_corrupt_files > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.station }} set a corrupt database aside and began new books"
          action: Check the card, recover the old books from a backup, then move the `.corrupt-` files away.

      - alert: StationdSolverFailing
        expr: stationd_solver_ok == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.station }} cannot work out a plan, and admits nobody meanwhile"
          action: The log has the cause. Take back the last change of settings, and report the fault.

      - alert: StationdMessageSetAside
        expr: increase(stationd_set_aside_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The daemon of {{ $labels.station }} failed on a message or a timer, and went on without it"
          action: The log has the cause. Check that visit's bill, and report the fault.

      - alert: StationdBrokerSessionLost
        expr: increase(stationd_broker_sessions_lost_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The broker of {{ $labels.station }} lost the messages that it held for the daemon"
          action: Check the receipts marked `estimated`. Turn the broker's persistence on.

      - alert: StationdClockWrong
        # A board with no clock battery needs a few minutes to get the time from the network.
        expr: stationd_clock_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.station }} shows a past month, or is not set"
          action: Set the board's clock. If it is right, run `stationd accept-clock`.

      - alert: StationdPricesRunningOut
        # Six hours suit a day-ahead feed. One that only ever gives the present price is judged by its own reach.
        expr: |
          0 < stationd_prices_known_ahead_seconds
            < clamp_max(max_over_time(stationd_prices_known_ahead_seconds[2d]) / 4, 6 * 3600)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The prices of {{ $labels.station }} end in {{ $value | humanizeDuration }}"
          action: Read `journalctl -u stationd-prices`, or check whatever else feeds the prices.

      - alert: StationdOnFallbackCost
        # A schedule is a fallback too, once the station has had a feed.
        expr: |
          stationd_cost_source{source="fallback"} == 1
            or stationd_cost_source{source="schedule"} == 1 and ignoring (source) stationd_price_messages_total > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }} has no market price, and uses its {{ $labels.source }} cost"
          action: Mend the price feed. If your cost is fixed, give it as `tariff.schedule`.

      - alert: StationdPortOutOfOrder
        # A port that the operator has taken out has the state out_of_service, whatever its charger says.
        expr: stationd_port_state_seconds{state=~"faulted|offline|unknown"} > 10 * 60
        labels: {severity: warning}
        annotations:
          summary: "Port {{ $labels.port }} of {{ $labels.station }} is {{ $labels.state }}"
          action: Check the charger, its network and the OCPP bridge. `unknown` means that it has never reported.

      - alert: StationdPortStuck
        expr: |
          stationd_port_state_seconds{state=~"finished|occupied"} > 2 * 3600
            or stationd_port_state_seconds{state="charging"} > 12 * 3600
        labels: {severity: warning}
        annotations:
          summary: "Port {{ $labels.port }} of {{ $labels.station }} has been {{ $labels.state }} for {{ $value | humanizeDuration }}"
          action: Have the car moved. If there is none, restart the charger, and end its visit with `stationd close`.

      - alert: StationdPortNoShows
        expr: stationd_port_no_shows >= 3
        labels: {severity: warning}
        annotations:
          summary: "Port {{ $labels.port }} of {{ $labels.station }} has had {{ $value }} no-shows in a row"
          action: See if the bay is blocked or the charger does not start. Meanwhile use `stationd port K --out-of-service`.

      - alert: StationdUnassignedCharging
        expr: increase(stationd_port_troubles_total{trouble="unassigned_charging"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A port of {{ $labels.station }} charged a car that will get no bill"
          action: The log names the port. Switch off that charger's free vending and local authorisation.

      - alert: StationdUnsoundReading
        expr: increase(stationd_port_troubles_total{trouble="unsound_reading"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A port of {{ $labels.station }} gave a reading that could not be billed as it was"
          action: The log has the status. Check the charger's meter and unit, and correct the bill with `stationd adjust`.

      - alert: StationdUnmeteredCharging
        expr: increase(stationd_port_troubles_total{trouble="unmetered"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A port of {{ $labels.station }} charges with no meter readings, and is not stopped"
          action: The log names the port. Have its charger sample Energy.Active.Import.Register.

      - alert: StationdLateEnergy
        expr: increase(stationd_port_troubles_total{trouble="late_energy"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A port of {{ $labels.station }} reported energy that its visit's receipt lacks"
          action: The log has the status. Check the meter, and correct the bill with `stationd adjust`.

      - alert: StationdStatusRefused
        expr: increase(stationd_refused_messages_total{topic="status"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }} refused a charger's status, so a charge may get no bill"
          action: The log has the cause. Mend the charger's messages; or, if its port is not in the settings, switch it off.

      - alert: StationdChargerLimitNotKept
        # The gauge names the port, and lasts as long as the fault. The counter has what fell between two scrapes.
        expr: |
          max_over_time(stationd_port_limit_overdue[30m]) > 0
            or on (station) increase(stationd_port_troubles_total{trouble=~"limit_ignored|limit_unconfirmed"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ with $labels.port }}Port {{ . }}{{ else }}A port{{ end }} of {{ $labels.station }} ignored its power limit, or did not confirm it"
          action: The log says which. Switch on that charger's smart charging, or take the port out of service.

      - alert: StationdCarGetsNoPower
        expr: increase(stationd_port_troubles_total{trouble="no_power"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A car at {{ $labels.station }} gets no power, though its port has some to give"
          action: The log names the port. Plug the car in again. If it happens with other cars too, restart the charger.

      - alert: StationdDeadlineAtRisk
        expr: stationd_deadline_at_risk_vehicles > 0
        labels: {severity: warning}
        annotations:
          summary: "A car at {{ $labels.station }} will not get its promised energy by its deadline"
          action: "`stationd status` names the port. Check that its charger works, and that no limit has been lowered."

      - alert: StationdPlannerFailing
        expr: stationd_planner_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The planner of {{ $labels.station }} is failing, so no car waits for cheap hours"
          action: Cars still make their deadlines. The log has the error; please report it.

      - alert: StationdPaymentProblem
        expr: stationd_payment_problems > 0
        labels: {severity: warning}
        annotations:
          summary: "Card payments at {{ $labels.station }} have a problem: {{ $labels.trouble }}"
          action: "`stationd status` names the problem and the visit. The page on payment says what to do."

      - alert: StationdChargerIgnoresStop
        expr: increase(stationd_port_troubles_total{trouble="stop_ignored"}[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A charger of {{ $labels.station }} goes on charging after it was told to stop"
          action: The log names the port. Stop the charge at the charger, and check the driver's bill.

      - alert: StationdGridMeterSilent
        expr: stationd_grid_meter_ok == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The site's meter at {{ $labels.station }} is silent, so the ports share only the fallback"
          action: Check the meter and its network. The log says if its messages cannot be read.

      - alert: StationdCircuitAboveLimit
        expr: stationd_circuit_use_ratio > 1.1
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "The circuit {{ $labels.circuit }} of {{ $labels.station }} is above its limit"
          action: "`stationd status` shows which port is above its grant, or out of reach. Stop that charge at the charger."

      - alert: StationdPowerAboveLimit
        # The margin is for the chargers' meters, and the time for a lowered limit to reach them.
        expr: stationd_power_in_use_watts > 1.05 * stationd_power_limit_watts + 500
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "The ports of {{ $labels.station }} draw up to {{ $value | humanize }}W, which is above the limit"
          action: "`stationd status` shows which port is above its grant, or out of reach. Stop that charge at the charger."

      - alert: StationdWaitsAbovePlan
        # One rush is no fault, so this takes three hours, ten cars and a wide margin.
        expr: |
          increase(stationd_wait_seconds_sum[3h]) / (increase(stationd_wait_seconds_count[3h]) >= 10)
            > 2 * max_over_time(stationd_plan_mean_wait_seconds[3h]) + 5 * 60
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Cars wait {{ $value | humanizeDuration }} at {{ $labels.station }}, far longer than planned"
          action: Look for blocked or slow ports, and compare `port_power_kw` and `changeover_s` with real visits.

      - alert: StationdSellingAtALoss
        # By the plan, or by the receipts. Both are cash: the wait penalty is left out.
        # So are refunds, which are of earlier sales and say nothing of the price.
        expr: |
          stationd_plan_margin_per_second < 0
            or increase(stationd_energy_cost_total[1h])
              > increase(stationd_revenue_total[1h]) + increase(stationd_energy_credit_total[1h])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.station }} sells energy for less than it costs"
          action: "Check the feed's unit and the surcharge; raise the price or its cap, or set `when_unprofitable: close`."
