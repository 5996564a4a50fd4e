# A Databricks bundle: daily serverless jobs that run the wheel. See docs/databricks.md.
bundle:
  name: socialads

variables:
  schema:
    description: The catalog schema that holds the tables to read, and gets the results.
    default: main.social_ads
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
      schedule: &daily
        quartz_cron_expression: 0 0 5 * * ?
        timezone_id: UTC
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
      schedule:
        <<: *daily
        quartz_cron_expression: 0 0 0 * * ?
      parameters:
        - name: now
          default: "{{job.start_time.iso_date}}"
        - name: run_id
          default: "{{job.start_time.iso_date}}"
        - name: edges
          default: ${var.schema}.edges
        - name: ads
          default: ${var.schema}.ads
        - name: shown
          default: ${var.schema}.shown
        - name: engaged
          default: ${var.schema}.engaged
        - name: out
          default: ${var.schema}
        - name: staging
          default: ${var.staging}
        - name: attention
          default: "1"
        - name: attention_window
          default: 1d
        - name: config # a TOML file in a volume, for the other tables and settings
          default: ""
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
