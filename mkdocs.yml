site_name: rnnsynth
site_description: Small continuous-time recurrent neural networks that follow a dynamical system
strict: true
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # nothing is fetched, so the site works offline
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra:
  generator: false
  polyfills: [theme/iframe-worker.js]
extra_css: [theme/manual.css]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            line_length: 80

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Start here:
      - Overview: index.md
      - start/tutorial.md
      - start/choosing.md
      - start/gallery.md
      - start/paper.md
      - start/glossary.md
  - How to:
      - guides/trials.md
      - guides/models.md
      - guides/recordings.md
      - guides/control.md
      - guides/events.md
      - guides/delays.md
      - guides/noise.md
      - guides/bifurcations.md
      - guides/robust.md
      - guides/notebook.md
      - guides/circuits.md
      - guides/decision.md
      - guides/spiking.md
      - guides/workflow.md
      - guides/mlflow.md
  - Reference:
      - reference/spec.md
      - reference/models.md
      - reference/recordings.md
      - reference/settings.md
      - reference/commands.md
      - reference/python.md
      - reference/config.md
      - reference/metrics.md
      - reference/files.md
      - reference/code.md
      - reference/changelog.md
  - How it works:
      - method/network.md
      - method/training.md
      - method/robust.md
      - method/recordings.md
      - method/simulation.md
      - method/checks.md
      - method/guarantees.md
      - method/equations.md
      - method/departures.md
      - method/benchmarks.md
      - architecture.md
      - extending.md
      - contributing.md
