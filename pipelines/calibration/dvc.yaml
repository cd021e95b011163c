# Calibration on simulated measurements. With calibration.accept, a stage adds new tables to data/calibration,
# and `dvc repro` then reprocesses the datatakes of their period.
stages:
  simulate_campaign:
    wdir: ../..
    cmd: >-
      enmap-nb run simulate_campaign --out results/calibration --overwrite --params params.yaml
      --set calibration.tables=data/calibration
    deps:
      - notebooks/calibration/simulate_campaign.ipynb
      - enmap_nb
      - data/calibration
    params: [campaign]
    outs:
      - results/calibration/simulate_campaign: {persist: true}
      - results/calibration/reports/simulate_campaign.html: {persist: true}

  campaign_l0:
    wdir: ../..
    cmd: enmap-nb process results/calibration/simulate_campaign --out results/calibration/onboard --to l0 --overwrite
    deps:
      - notebooks/01_l0.ipynb
      - enmap_nb
      - results/calibration/simulate_campaign
    outs:
      - results/calibration/onboard: {persist: true, cache: false}

  in_orbit:
    wdir: ../..
    cmd: >-
      enmap-nb run in_orbit results/calibration/onboard --out results/calibration --overwrite --params params.yaml
      --set calibration.tables=data/calibration
    deps:
      - notebooks/calibration/in_orbit.ipynb
      - enmap_nb
      - data/calibration
      - results/calibration/onboard
    params: [calibration]
    outs:
      - results/calibration/reports/in_orbit.html: {persist: true}
    metrics:
      - results/calibration/reports/in_orbit.json: {persist: true, cache: false}
