# A Databricks bundle: serverless jobs that run the wheel. See docs/databricks.md.
bundle:
  name: socialads

variables:
  schema:
    description: The catalog schema that holds the tables to read, and gets the results.
    default: main.social_ads
  model:
    description: Another schema, which gets the learnt model.
    default: main.social_ads_model
  zone:
    description: The market's time zone, for both the schedules and the dates.
    default: UTC
  reports:
    description: A folder in a volume, for the monthly statements.
    default: /Volumes/main/social_ads/reports
  staging:
    description: A folder in a volume, for the graphs while a run lasts.
    default: /Volumes/main/social_ads/staging

artifacts:
  socialads:
    type: whl
    path: .
    dynamic_version: true # serverless caches a wheel by its version, and would run the old code
    build: python3 -m pip wheel --no-deps --wheel-dir dist ..

resources:
  jobs:
    allocate:
      name: socialads-allocate
      max_concurrent_runs: 1
      schedule:
        quartz_cron_expression: 0 0 5 * * ?
        timezone_id: UTC # as its run id is
        pause_status: PAUSED
      parameters:
        - name: run_id
          default: "{{job.start_time.iso_date}}"
        - name: edges
          default: ${var.schema}.edges
        - name: ads
          default: ${var.schema}.ads
        - name: out
          default: ${var.schema}
        - name: staging
          default: ${var.staging}
        - name: attention
          default: "1"
        - name: max_seeds
          default: ""
      tasks:
        - task_key: allocate
          environment_key: socialads
          max_retries: 2
          python_wheel_task:
            package_name: socialads_spark
            entry_point: socialads-task
            # The job's parameters are added to these, each as --name=value.
            named_parameters:
              command: allocate
      environments: &environments
        - environment_key: socialads
          spec:
            environment_version: "4"
            dependencies:
              - ./dist/*.whl
    market:
      name: socialads-market
      max_concurrent_runs: 1
      schedule: &daily
        quartz_cron_expression: 0 0 0 * * ?
        timezone_id: ${var.zone}
        pause_status: PAUSED
      # A parameter wins over the config, unless it is empty.
      parameters:
        - &started # in UTC; the task turns it into the zone's date, for `now` and `run_id`
          name: started
          default: "{{job.start_time.timestamp_ms}}"
        - &zone { name: zone, default: "${var.zone}" }
        - &now { name: now, default: "" }
        - { name: run_id, default: "" }
        - &model { name: model, default: "${var.model}" }
        - &edges { name: edges, default: "" }
        - &ads { name: ads, default: "${var.schema}.ads" }
        - &shown { name: shown, default: "${var.schema}.shown" }
        - &engaged { name: engaged, default: "${var.schema}.engaged" }
        - &out { name: out, default: "${var.schema}" }
        - &staging { name: staging, default: "${var.staging}" }
        - { name: attention, default: "" }
        - { name: attention_window, default: "" }
        - { name: server_stops, default: "" }
        - &config { name: config, default: "" } # a TOML file in a volume
      tasks:
        - task_key: allocate
          environment_key: socialads
          max_retries: 2
          python_wheel_task:
            package_name: socialads_spark
            entry_point: socialads-task
            named_parameters:
              command: allocate
        - task_key: review
          depends_on:
            - task_key: allocate
          environment_key: socialads
          max_retries: 2
          python_wheel_task:
            package_name: socialads_spark
            entry_point: socialads-task
            named_parameters:
              command: review
      environments: *environments
    close_month:
      name: socialads-close-month
      max_concurrent_runs: 1
      schedule:
        <<: *daily
        quartz_cron_expression: 0 0 6 1 * ?
      parameters:
        - *started
        - *zone
        - *now
        - { name: since, default: "" }
        - *model
        - *edges
        - *ads
        - *shown
        - *engaged
        - *out
        - *staging
        - *config
        - { name: by, default: "" }
        - { name: html, default: "${var.reports}/statements-{{job.run_id}}.html" }
      tasks:
        - task_key: review
          environment_key: socialads
          max_retries: 2
          python_wheel_task:
            package_name: socialads_spark
            entry_point: socialads-task
            named_parameters:
              command: review
              period: month # the one before `started`
      environments: *environments
    learn:
      name: socialads-learn
      max_concurrent_runs: 1
      schedule:
        <<: *daily
        quartz_cron_expression: 0 0 12 ? * SUN
      parameters: # empty those of the tables that you lack
        - { name: edges, default: "${var.schema}.edges" }
        - { name: actions, default: "${var.schema}.actions" }
        - { name: visits, default: "${var.schema}.visits" }
        - *ads
        - *shown
        - *engaged
        - { name: out, default: "${var.model}" }
        - *staging
        - *config
      tasks:
        - task_key: learn
          environment_key: socialads
          max_retries: 2
          python_wheel_task:
            package_name: socialads_spark
            entry_point: socialads-task
            named_parameters:
              command: learn
      environments: *environments
