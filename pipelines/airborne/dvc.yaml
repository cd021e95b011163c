# A simulated HySpex line, from its two raw cubes to reflectance. For a real line, give its folder and DEM to the
# `airborne` stage.
stages:
  simulate_flight:
    wdir: ../..
    cmd: enmap-nb run simulate_flight --out results/airborne --overwrite
    deps:
      - notebooks/airborne/simulate_flight.ipynb
      - enmap_nb
    outs:
      - results/airborne/simulate_flight: {persist: true, cache: false}
      - results/airborne/reports/simulate_flight.html: {persist: true, cache: false}

  airborne:
    wdir: ../..
    cmd: >-
      enmap-nb run airborne results/airborne/simulate_flight/line --out results/airborne --overwrite
      --params params.yaml --set dem.files=results/airborne/simulate_flight/line/dem.tif
    deps:
      - notebooks/airborne/airborne.ipynb
      - enmap_nb
      - results/airborne/simulate_flight
    params: [airborne, dem, envi, output]
    outs:
      - results/airborne/airborne: {persist: true, cache: false}
      - results/airborne/reports/airborne.html: {persist: true, cache: false}
    metrics:
      - results/airborne/reports/airborne.json: {persist: true, cache: false}

  reflectance:
    wdir: ../..
    cmd: enmap-nb process results/airborne/airborne --out results/airborne --overwrite
    deps:
      - notebooks/04_l2a.ipynb
      - enmap_nb
      - results/airborne/airborne
    outs:
      - results/airborne/demo/l2a: {persist: true, cache: false}
      - results/airborne/demo/reports/l2a.html: {persist: true, cache: false}
    metrics:
      - results/airborne/demo/reports/l2a.json: {persist: true, cache: false}
