# A nightly score, and a monthly monitoring run and refit, on serverless compute.
# docs/nightly-operation.md says how to deploy them. This bundle has not run on a workspace.
bundle:
  name: sparkrate

variables:
  spec:
    description: The spec, as a path in a volume or in the workspace. Its output is a schema.
  notify:
    description: The email address that hears of a failure.
  time_zone:
    description: Of the schedules.
    default: UTC

artifacts:
  sparkrate:
    type: whl
    path: ..
    build: python -m build --wheel
    dynamic_version: true  # serverless compute keeps an old wheel unless its version changes

sync:
  paths:
    - ..

resources:
  jobs:
    score:
      name: sparkrate nightly score
      schedule:
        quartz_cron_expression: 0 0 2 * * ?
        timezone_id: ${var.time_zone}
      max_concurrent_runs: 1
      queue:
        enabled: true
      timeout_seconds: 14400
      email_notifications:
        on_failure:
          - ${var.notify}
      environments:
        - environment_key: default
          spec:
            environment_version: "4"
            dependencies:
              - ../dist/*.whl
      tasks:
        - task_key: score
          environment_key: default
          max_retries: 2
          min_retry_interval_millis: 300000
          python_wheel_task:
            package_name: sparkrate
            entry_point: sparkrate
            # A task's retries share the job's run id, and so replace each other's output.
            parameters: [score, "${var.spec}", --run, promoted, --run-id, "score-{{job.run_id}}"]
        - task_key: prune
          depends_on:
            - task_key: score
          environment_key: default
          python_wheel_task:
            package_name: sparkrate
            entry_point: sparkrate
            parameters: [prune, "${var.spec}", --keep, "30", --days, "400"]

    monitor:
      name: sparkrate monthly monitoring
      schedule:
        quartz_cron_expression: 0 0 4 1 * ?
        timezone_id: ${var.time_zone}
      max_concurrent_runs: 1
      timeout_seconds: 14400
      email_notifications:
        on_failure: # which includes claims that are past monitoring.max_deviation
          - ${var.notify}
      environments:
        - environment_key: default
          spec:
            environment_version: "4"
            dependencies:
              - ../dist/*.whl
      tasks:
        - task_key: monitor
          environment_key: default
          max_retries: 1
          python_wheel_task:
            package_name: sparkrate
            entry_point: sparkrate
            # The spec's monitoring.where chooses the later rows. For another source, add --policies.
            parameters: [monitor, "${var.spec}", --run, promoted, --run-id, "monitor-{{job.run_id}}"]

    refit:
      name: sparkrate monthly refit
      schedule:
        quartz_cron_expression: 0 0 6 1 * ?
        timezone_id: ${var.time_zone}
      max_concurrent_runs: 1
      timeout_seconds: 28800
      email_notifications:
        on_failure:
          - ${var.notify}
        on_success: # so that someone reviews the fit, and promotes it
          - ${var.notify}
      environments:
        - environment_key: default
          spec:
            environment_version: "4"
            dependencies:
              - ../dist/*.whl
      tasks:
        - task_key: fit
          environment_key: default
          max_retries: 1
          python_wheel_task:
            package_name: sparkrate
            entry_point: sparkrate
            parameters:
              [fit, "${var.spec}", --run-id, "fit-{{job.run_id}}", --set, engine.cache=false]

targets:
  dev:
    mode: development # which pauses the schedules
    default: true
  prod:
    mode: production
    workspace:
      root_path: /Workspace/Users/${workspace.current_user.userName}/.bundle/${bundle.name}/${bundle.target}
