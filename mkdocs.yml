site_name: gpmanifold
site_description: Gaussian processes on meshes, for PyTorch and GPyTorch
theme:
  name: material
  font: false
  features: [content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 3
            members_order: source
            filters: ["!^_"]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
nav:
  - Start: index.md
  - Tutorials: tutorials.md
  - Guides:
      - meshes.md
      - priors.md
      - gpytorch.md
      - fitting.md
      - terms.md
      - likelihoods.md
      - time.md
      - bayesian.md
      - plots.md
      - processes.md
  - Reference:
      - api.md
      - parameters.md
      - accuracy.md
      - benchmarks.md
  - Background:
      - method.md
      - experiments.md
      - architecture.md
