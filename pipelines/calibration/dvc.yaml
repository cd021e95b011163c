# Calibration on simulated measurements. With calibration.accept, a stage adds new tables to data/calibration,
# and `dvc repro` then reprocesses the datatakes of their period.
# Nothing here is cached: `dvc pull` would fail on the outputs of a pipeline that was never run.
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
      - results/calibration/simulate_campaign: {persist: true, cache: false}
      - results/calibration/reports/simulate_campaign.html: {persist: true, cache: false}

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
      - results/calibration/reports/in_orbit.html: {persist: true, cache: false}
    metrics:
      - results/calibration/reports/in_orbit.json: {persist: true, cache: false}

  simulate_laboratory:
    wdir: ../..
    cmd: enmap-nb run simulate_laboratory --out results/calibration --overwrite
    deps:
      - notebooks/calibration/simulate_laboratory.ipynb
      - enmap_nb
    outs:
      - results/calibration/simulate_laboratory: {persist: true, cache: false}
      - results/calibration/reports/simulate_laboratory.html: {persist: true, cache: false}

  # The scans are of another instrument than the demo's, so this stage leaves data/calibration alone.
  laboratory:
    wdir: ../..
    cmd: enmap-nb run laboratory results/calibration/simulate_laboratory/scans --out results/calibration --overwrite
    deps:
      - notebooks/calibration/laboratory.ipynb
      - enmap_nb
      - results/calibration/simulate_laboratory
    outs:
      - results/calibration/reports/laboratory.html: {persist: true, cache: false}
    metrics:
      - results/calibration/reports/laboratory.json: {persist: true, cache: false}

  simulate_site:
    wdir: ../..
    cmd: enmap-nb run simulate_site --out results/calibration --overwrite
    deps:
      - notebooks/calibration/simulate_site.ipynb
      - enmap_nb
    outs:
      - results/calibration/simulate_site: {persist: true, cache: false}
      - results/calibration/reports/simulate_site.html: {persist: true, cache: false}

  # Likewise another instrument than the demo's.
  geometric:
    wdir: ../..
    cmd: >-
      enmap-nb run geometric results/calibration/simulate_site/scenes --out results/calibration --overwrite
      --set dem.files=results/calibration/simulate_site/maps/dem.tif
      --set geometric.reference=results/calibration/simulate_site/maps/reference.tif
    deps:
      - notebooks/calibration/geometric.ipynb
      - enmap_nb
      - results/calibration/simulate_site
    outs:
      - results/calibration/geometric: {persist: true, cache: false}
      - results/calibration/reports/geometric.html: {persist: true, cache: false}
    metrics:
      - results/calibration/reports/geometric.json: {persist: true, cache: false}
