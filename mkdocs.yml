site_name: bids-mixmod
theme:
  name: readthedocs
  highlightjs: false  # It would come from the network.
extra_css: [manual.css]
use_directory_urls: false  # So that the pages open as files.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Guide:
      - tutorial.md
      - one-map.md
      - task-study.md
      - resting-study.md
      - group-tests.md
      - compute-clusters.md
      - python.md
  - Reference:
      - usage.md
      - inputs.md
      - outputs.md
      - reports.md
      - method.md
      - fsl.md
      - upgrading.md
      - licences.md
      - reference.md
  - Evidence:
      - error-control.md
      - evaluation.md
      - networks.md
      - performance.md
  - For developers:
      - architecture.md
      - sidecars.md
