site_name: gpmanifold
site_description: Gaussian processes on meshes, for PyTorch and GPyTorch
theme:
  name: material
  font: false
  features: [content.code.copy, toc.integrate]
extra_css: [style.css]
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
hooks: [scripts/mathematics.py]
markdown_extensions:
  - tables
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
nav:
  - Start: index.md
  - concepts.md
  - Tutorials:
      - Overview: tutorials.md
      - A map from points: tutorials/map_from_points.md
      - Counts by county: tutorials/counts_by_county.md
      - Space and time: tutorials/space_time.md
      - A whole survey: tutorials/survey.md
      - A Bayesian workflow: tutorials/bayesian_workflow.md
      - A barrier: tutorials/barrier.md
      - Priors on surfaces: tutorials/priors_on_surfaces.md
      - The cortex, with GPyTorch: tutorials/cortex_gpytorch.md
      - A training loop: tutorials/training_loop.md
      - Several processes: tutorials/distributed_monte_carlo.md
  - Meshes:
      - meshes.md
      - coastlines.md
      - files.md
  - PyTorch:
      - priors.md
      - gpytorch.md
      - samplers.md
      - processes.md
  - Models:
      - fitting.md
      - terms.md
      - tables.md
      - likelihoods.md
      - time.md
      - curves.md
      - responses.md
      - from_r.md
  - Results:
      - maps.md
      - choosing.md
      - bayesian.md
      - plots.md
      - notes.md
  - Reference:
      - api.md
      - parameters.md
      - accuracy.md
      - benchmarks.md
  - Background:
      - method.md
      - experiments.md
      - architecture.md
