site_name: riemax
site_description: Optimization on Riemannian manifolds, in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [style.css]

markdown_extensions:
  - attr_list
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true

validation:
  omitted_files: warn
  anchors: warn

hooks:
  - site_tools/mathematics.py
  - site_tools/notebooks.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [site_tools/signatures.py]
            heading_level: 3
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            show_labels: false
            group_by_category: false
            line_length: 76
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - Home: index.md
  - Start here:
      - getting-started.md
      - concepts.md
  - Guides:
      - manifolds.md
      - solvers.md
      - constraints.md
      - training.md
      - hyperbolic.md
      - subproblems.md
      - sparse.md
      - derivatives.md
      - applications.md
      - gallery.md
  - When something goes wrong:
      - troubleshooting.md
      - diagnostics.md
      - sharp-edges.md
  - How to:
      - Pass your own kinds of input: inputs.md
      - Watch and stop a solve: watching.md
      - Use your derivatives, or NumPy: costs.md
      - Save and restore: checkpoints.md
      - Use many devices: scale.md
      - Run on a GPU: gpu.md
      - Write a manifold: own-manifold.md
      - Write a solver: own-solver.md
      - Come from another library: migrating.md
  - Notebooks:
      - notebooks/1_first_steps.md
      - notebooks/2_subproblems.md
      - notebooks/3_flax_orthogonal_layers.md
      - notebooks/4_newton_basins.md
      - notebooks/5_learning.md
      - notebooks/6_your_gpu.md
      - notebooks/7_hierarchy.md
  - Background:
      - stopping.md
      - certificate.md
      - kernel.md
      - speed.md
      - subproblem-paper.md
      - newton-paper.md
      - bibliography.md
  - Reference:
      - api/manifolds.md
      - api/solvers.md
      - api/penalties.md
      - api/subproblem.md
      - api/optim.md
      - api/tools.md
      - api/applications.md
