site_name: riemax
site_description: Optimization on Riemannian manifolds, in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - toc:
      permalink: true

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_options: # Pytrees become dataclasses at run time, so their signatures are not in the source.
              warn_unknown_params: false
              warn_missing_types: false
            filters: ["!^_"]

nav:
  - index.md
  - Guides:
      - manifolds.md
      - solvers.md
      - inputs.md
      - watching.md
      - costs.md
      - own-solver.md
      - subproblems.md
      - derivatives.md
      - diagnostics.md
      - training.md
      - checkpoints.md
      - scale.md
      - gpu.md
      - kernel.md
      - applications.md
      - migrating.md
      - sharp-edges.md
  - Measurements:
      - speed.md
      - subproblem-paper.md
      - newton-paper.md
  - Reference:
      - api/manifolds.md
      - api/solvers.md
      - api/subproblem.md
      - api/optim.md
      - api/tools.md
      - api/applications.md
