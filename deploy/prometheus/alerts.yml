# The remedies are in docs/operations.md. No alert fires at the end of a burst, or between passes.
groups:
  - name: blindrx
    rules:
      - alert: BlindrxDown
        expr: up{job="blindrx"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer"}

      - alert: BlindrxWorkerDown
        expr: blindrx_worker_up == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.stream }} has no worker"}

      - alert: BlindrxWorkerRestarting
        expr: increase(blindrx_worker_restarts_total[15m]) > 2
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.stream }} keeps losing its worker"}

      - alert: BlindrxNoInput
        expr: blindrx_input_age_seconds > 30 and blindrx_worker_up == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.stream }} gets no samples"}

      - alert: BlindrxNoSymbols
        expr: >-
          rate(blindrx_symbols_total[5m]) == 0 and sum without (event)
          (rate(blindrx_receiver_events_total{event=~"failed_acquisitions|failed_surveys|wrong_settings"}[1m])) > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.stream }} sees a signal, but does not lock"}

      - alert: BlindrxNothingHeard
        expr: time() - (blindrx_last_lock_timestamp_seconds > 0) > 86400
        labels: {severity: info}
        annotations: {summary: "{{ $labels.stream }} has not locked for a day"}

      # The end of a weak burst hardly changes the level, and so may count as poor_fit.
      - alert: BlindrxLosingLock
        expr: >-
          increase(blindrx_lock_losses_total{reason!="signal_gone"}[10m]) > 20
          and ignoring (reason) avg_over_time(blindrx_locked[10m]) > 0.8
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.stream }} keeps losing lock: {{ $labels.reason }}"}

      # Only for a link that is always on, since one pass differs from the next.
      - alert: BlindrxMerFalling
        expr: >-
          avg_over_time(blindrx_mer_decibels[10m]) < avg_over_time(blindrx_mer_decibels[1d]) - 4
          and avg_over_time(blindrx_locked[1h]) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.stream }} is over 4 dB worse than in the last day"}

      - alert: BlindrxRadioOverflow
        expr: increase(blindrx_radio_time_jumps_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "the radio of {{ $labels.stream }} overflows"}

      - alert: BlindrxStreamFailing
        expr: increase(blindrx_stream_failures_total[15m]) > 2
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.stream }} keeps failing"}

      - alert: BlindrxConfigRefused
        expr: blindrx_config_last_reload_successful == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} refused its new config, and runs the old one"}

      - alert: BlindrxNotSaving
        expr: increase(blindrx_unsaved_recordings_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.stream }} could not save a missed signal"}

      - alert: BlindrxShedding
        expr: rate(blindrx_dropped_samples_total[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.stream }} cannot keep up, and sheds samples"}

      - alert: BlindrxHighLoad
        expr: avg_over_time(blindrx_load_ratio[5m]) > 0.8
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.stream }} uses over 80% of its core"}

      - alert: BlindrxSamplesMissing
        expr: rate(blindrx_missing_samples_total[2m]) > 0.001 * rate(blindrx_input_samples_total[2m])
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.stream }} loses samples on their way from the radio"}

      - alert: BlindrxUnreadableInput
        expr: rate(blindrx_rejected_messages_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.stream }} rejects messages: {{ $labels.reason }}"}

      - alert: BlindrxClipping
        expr: avg_over_time(blindrx_clipping_ratio[2m]) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.stream }} clips: lower the radio's gain"}
