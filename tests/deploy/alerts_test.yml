# promtool test rules tests/deploy/alerts_test.yml
# Each alert waits its time, and then fires for the faulty stream alone.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="blindrx",instance="a"}', values: 0x30}
      - {series: 'up{job="blindrx",instance="b"}', values: 1x30}
      - {series: 'up{job="other",instance="c"}', values: 0x30}
    alert_rule_test:
      - {alertname: BlindrxDown, eval_time: 1m, exp_alerts: []}
      - alertname: BlindrxDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: blindrx, instance: a}
            exp_annotations: {summary: "a does not answer"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_worker_up{stream="bad"}', values: 0x30}
      - {series: 'blindrx_worker_up{stream="good"}', values: 1x30}
    alert_rule_test:
      - {alertname: BlindrxWorkerDown, eval_time: 4m, exp_alerts: []}
      - alertname: BlindrxWorkerDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, stream: bad}
            exp_annotations: {summary: "bad has no worker"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_worker_restarts_total{stream="bad"}', values: 0+1x30}
      - {series: 'blindrx_worker_restarts_total{stream="good"}', values: 0 1x30}
    alert_rule_test:
      - {alertname: BlindrxWorkerRestarting, eval_time: 1m, exp_alerts: []}
      - alertname: BlindrxWorkerRestarting
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, stream: bad}
            exp_annotations: {summary: "bad keeps losing its worker"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_input_age_seconds{stream="bad"}', values: 0+60x30}
      - {series: 'blindrx_input_age_seconds{stream="good"}', values: 0x30}
      - {series: 'blindrx_worker_up{stream="bad"}', values: 1x30}
      - {series: 'blindrx_worker_up{stream="good"}', values: 1x30}
    alert_rule_test:
      - {alertname: BlindrxNoInput, eval_time: 2m, exp_alerts: []}
      - alertname: BlindrxNoInput
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, stream: bad}
            exp_annotations: {summary: "bad gets no samples"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_symbols_total{stream="bad"}', values: 7x30}
      - {series: 'blindrx_symbols_total{stream="good"}', values: 7x30}
      - {series: 'blindrx_receiver_events_total{stream="bad",event="failed_acquisitions"}', values: 0+9x30}
      - {series: 'blindrx_receiver_events_total{stream="good",event="failed_acquisitions"}', values: 0 3x30}
    alert_rule_test:
      - {alertname: BlindrxNoSymbols, eval_time: 2m, exp_alerts: []}
      - alertname: BlindrxNoSymbols
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, stream: bad}
            exp_annotations: {summary: "bad sees a signal, but does not lock"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_lock_losses_total{stream="bad",reason="poor_fit"}', values: 0+5x30}
      - {series: 'blindrx_lock_losses_total{stream="bursts",reason="signal_gone"}', values: 0+5x30}
      - {series: 'blindrx_lock_losses_total{stream="weak bursts",reason="poor_fit"}', values: 0+5x30}
      - {series: 'blindrx_locked{stream="bad"}', values: 1x30}
      - {series: 'blindrx_locked{stream="bursts"}', values: 1x30}
      - {series: 'blindrx_locked{stream="weak bursts"}', values: 0 1 0 0 1 0 1 0 0 1 0}
    alert_rule_test:
      - {alertname: BlindrxLosingLock, eval_time: 2m, exp_alerts: []}
      - alertname: BlindrxLosingLock
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, reason: poor_fit, stream: bad}
            exp_annotations: {summary: "bad keeps losing lock: poor_fit"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_mer_decibels{stream="bad"}', values: 25x200 18x60}
      - {series: 'blindrx_mer_decibels{stream="good"}', values: 25x200 23x60}
      - {series: 'blindrx_mer_decibels{stream="passes"}', values: 25x100 _x110 12x20}
      - {series: 'blindrx_locked{stream="bad"}', values: 1x260}
      - {series: 'blindrx_locked{stream="good"}', values: 1x260}
      - {series: 'blindrx_locked{stream="passes"}', values: 1x100 0x109 1x20}
    alert_rule_test:
      - {alertname: BlindrxMerFalling, eval_time: 205m, exp_alerts: []}
      - alertname: BlindrxMerFalling
        eval_time: 230m
        exp_alerts:
          - exp_labels: {severity: warning, stream: bad}
            exp_annotations: {summary: "bad is over 4 dB worse than in the last day"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_dropped_samples_total{stream="bad"}', values: 0+1000x30}
      - {series: 'blindrx_dropped_samples_total{stream="good"}', values: 0 1000x30}
    alert_rule_test:
      - {alertname: BlindrxShedding, eval_time: 4m, exp_alerts: []}
      - alertname: BlindrxShedding
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, stream: bad}
            exp_annotations: {summary: "bad cannot keep up, and sheds samples"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_load_ratio{stream="bad"}', values: 0.9x30}
      - {series: 'blindrx_load_ratio{stream="good"}', values: 0.6x30}
    alert_rule_test:
      - {alertname: BlindrxHighLoad, eval_time: 9m, exp_alerts: []}
      - alertname: BlindrxHighLoad
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, stream: bad}
            exp_annotations: {summary: "bad uses over 80% of its core"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_missing_samples_total{stream="bad"}', values: 0+5000x30}
      - {series: 'blindrx_missing_samples_total{stream="good"}', values: 0+50x30}
      - {series: 'blindrx_input_samples_total{stream="bad"}', values: 0+1000000x30}
      - {series: 'blindrx_input_samples_total{stream="good"}', values: 0+1000000x30}
    alert_rule_test:
      - {alertname: BlindrxSamplesMissing, eval_time: 4m, exp_alerts: []}
      - alertname: BlindrxSamplesMissing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, stream: bad}
            exp_annotations: {summary: "bad loses samples on their way from the radio"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_rejected_messages_total{stream="bad",reason="bad_header"}', values: 0+1x30}
      - {series: 'blindrx_rejected_messages_total{stream="good",reason="bad_header"}', values: 0 1x30}
    alert_rule_test:
      - {alertname: BlindrxUnreadableInput, eval_time: 4m, exp_alerts: []}
      - alertname: BlindrxUnreadableInput
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, reason: bad_header, stream: bad}
            exp_annotations: {summary: "bad rejects messages: bad_header"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_clipping_ratio{stream="bad"}', values: 0.05x30}
      - {series: 'blindrx_clipping_ratio{stream="good"}', values: 0.001x30}
    alert_rule_test:
      - {alertname: BlindrxClipping, eval_time: 4m, exp_alerts: []}
      - alertname: BlindrxClipping
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, stream: bad}
            exp_annotations: {summary: "bad clips: lower the radio's gain"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_radio_time_jumps_total{stream="bad"}', values: 0 0 0 1x30}
      - {series: 'blindrx_radio_time_jumps_total{stream="good"}', values: 4x30}
    alert_rule_test:
      - {alertname: BlindrxRadioOverflow, eval_time: 2m, exp_alerts: []}
      - alertname: BlindrxRadioOverflow
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, stream: bad}
            exp_annotations: {summary: "the radio of bad overflows"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_stream_failures_total{stream="bad"}', values: 0+1x30}
      - {series: 'blindrx_stream_failures_total{stream="good"}', values: 0 1x30}
    alert_rule_test:
      - {alertname: BlindrxStreamFailing, eval_time: 1m, exp_alerts: []}
      - alertname: BlindrxStreamFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, stream: bad}
            exp_annotations: {summary: "bad keeps failing"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_unsaved_recordings_total{stream="bad"}', values: 0 0 0 1x30}
      - {series: 'blindrx_unsaved_recordings_total{stream="good"}', values: 0x30}
    alert_rule_test:
      - {alertname: BlindrxNotSaving, eval_time: 2m, exp_alerts: []}
      - alertname: BlindrxNotSaving
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, stream: bad}
            exp_annotations: {summary: "bad could not save a missed signal"}

  - interval: 1m
    input_series:
      - {series: 'blindrx_config_last_reload_successful{instance="a"}', values: 0x30}
      - {series: 'blindrx_config_last_reload_successful{instance="b"}', values: 0 1x30}
    alert_rule_test:
      - {alertname: BlindrxConfigRefused, eval_time: 1m, exp_alerts: []}
      - alertname: BlindrxConfigRefused
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a refused its new config, and runs the old one"}

  - interval: 4m
    input_series:
      - {series: 'blindrx_last_lock_timestamp_seconds{stream="bad"}', values: 60x400}
      - {series: 'blindrx_last_lock_timestamp_seconds{stream="good"}', values: 60+240x400}
    alert_rule_test:
      - {alertname: BlindrxNothingHeard, eval_time: 23h, exp_alerts: []}
      - alertname: BlindrxNothingHeard
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: info, stream: bad}
            exp_annotations: {summary: "bad has not locked for a day"}
