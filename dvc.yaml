# Each stage runs one notebook for each scene of params.yaml. A scene passes through the stages before its own
# level without work. Outputs persist, so a failed rerun leaves the last good product in place.
stages:
  simulate:
    foreach: ${simulated}
    do:
      cmd: enmap-nb stage simulate
      deps:
        - notebooks/00_simulate.ipynb
        - enmap_nb
      params: [simulate]
      outs:
        - results/${item}/raw: {persist: true}
        - results/${item}/truth: {persist: true}
        - results/${item}/dem.tif: {persist: true}
        - results/${item}/reference.tif: {persist: true}
        - results/${item}/reports/simulate.html: {persist: true}

  # Lists what each level needs from data/ and from the scene's entry, so that a change reruns only that level.
  inputs:
    foreach: ${scenes}
    do:
      cmd: enmap-nb stage inputs
      deps:
        - ${item.input}
        - data
      params: [scenes]
      outs:
        - results/${key}/inputs

  l0:
    foreach: ${scenes}
    do:
      cmd: enmap-nb stage l0
      deps:
        - notebooks/01_l0.ipynb
        - enmap_nb
        - ${item.input}
        - results/${key}/inputs/l0.json
      params: [l0]
      outs:
        - results/${key}/l0: {persist: true}
        - results/${key}/reports/l0.html: {persist: true}
      metrics:
        - results/${key}/reports/l0.json: {persist: true, cache: false}

  l1b:
    foreach: ${scenes}
    do:
      cmd: enmap-nb stage l1b
      deps:
        - notebooks/02_l1b.ipynb
        - enmap_nb
        - ${item.input}
        - results/${key}/inputs/l1b.json
        - results/${key}/l0
      params: [l1b, dem, output]
      outs:
        - results/${key}/l1b: {persist: true}
        - results/${key}/reports/l1b.html: {persist: true}
      metrics:
        - results/${key}/reports/l1b.json: {persist: true, cache: false}

  l1c:
    foreach: ${scenes}
    do:
      cmd: enmap-nb stage l1c
      deps:
        - notebooks/03_l1c.ipynb
        - enmap_nb
        - ${item.input}
        - results/${key}/inputs/l1c.json
        - results/${key}/l1b
      params: [l1c, dem, envi, output]
      outs:
        - results/${key}/l1c: {persist: true}
        - results/${key}/reports/l1c.html: {persist: true}
      metrics:
        - results/${key}/reports/l1c.json: {persist: true, cache: false}

  l2a:
    foreach: ${scenes}
    do:
      cmd: enmap-nb stage l2a
      deps:
        - notebooks/04_l2a.ipynb
        - enmap_nb
        - ${item.input}
        - results/${key}/inputs/l2a.json
        - results/${key}/l1b
        - results/${key}/l1c
      params: [l2a, l1c, dem, envi, output]
      outs:
        - results/${key}/l2a: {persist: true}
        - results/${key}/reports/l2a.html: {persist: true}
        - results/all_scenes/scenes/${key}.json: {persist: true, cache: false}
      metrics:
        - results/${key}/reports/l2a.json: {persist: true, cache: false}
      plots:
        - results/${key}/reports/l2a.csv: {persist: true, cache: false, x: wavelength, y: reflectance}

  # Reads the L2A of all scenes. It depends on the checksums that each of them leaves in one folder.
  study_area:
    cmd: enmap-nb stage study_area
    deps:
      - notebooks/05_study_area.ipynb
      - enmap_nb
      - data
      - results/all_scenes/scenes
    params:
      - params.yaml:
    outs:
      - results/all_scenes/study_area: {persist: true}
      - results/all_scenes/reports/study_area.html: {persist: true}
    metrics:
      - results/all_scenes/reports/study_area.json: {persist: true, cache: false}

  truth:
    foreach: ${simulated}
    do:
      cmd: enmap-nb stage truth
      deps:
        - notebooks/validation/truth.ipynb
        - enmap_nb
        - results/${item}/truth
        - results/${item}/l0
        - results/${item}/l1b
        - results/${item}/l1c
        - results/${item}/l2a
      outs:
        - results/${item}/reports/truth.html: {persist: true}
      metrics:
        - results/${item}/reports/truth.json: {persist: true, cache: false}
