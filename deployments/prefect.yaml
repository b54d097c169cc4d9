# This file defines the deployments that `rollcast deploy sample` registers, for those who keep deployments in a file.
# Copy it beside your study, set the study, the time zone and the cron lines, and run:
#
#   prefect work-pool create --type process rollcast
#   prefect deploy --all
#   prefect worker start --pool rollcast
name: rollcast

# The flows come from the installed package, so no code is fetched. Runs start in the folder that you deploy from.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $PWD }}"

definitions:
  common: &common
    name: sample
    tags: [rollcast]
    concurrency_limit: {limit: 1, collision_strategy: ENQUEUE}
    work_pool:
      name: rollcast
    parameters:
      study: sample
  zone: &zone Etc/GMT-10

deployments:
  - <<: *common
    entrypoint: rollcast.entrypoints.backtest
    schedules: []

  - <<: *common
    entrypoint: rollcast.entrypoints.forecast
    schedules:
      - cron: 30 0 * * *
        timezone: *zone

  - <<: *common
    entrypoint: rollcast.entrypoints.retrain
    schedules:
      - cron: 15 0 1 * *
        timezone: *zone

  - <<: *common
    entrypoint: rollcast.entrypoints.scenarios
    schedules: []

  # The watch starts a forecast again after late data, an outage or a crash. While no forecast is missing, it emits the
  # event rollcast.forecast.current, on whose absence you can alert.
  - <<: *common
    entrypoint: rollcast.entrypoints.watch
    parameters:
      name: sample
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}
    schedules:
      - cron: "*/10 * * * *"
        timezone: *zone
