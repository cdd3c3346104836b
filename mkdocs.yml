site_name: cf-jax
site_description: Cell-free massive MIMO in JAX
site_dir: build/manual
# So that the built pages also open from a folder, with no server.
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [cf_jax]
extra_css: [style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.top]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options:
              {returns_multiple_items: false, returns_named_value: false, warn_missing_types: false}
            docstring_section_style: list
            extensions: [docs/hooks.py:ExampleSections]
            filters: ["!^_"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - tutorial.md
  - How to:
      - how-to/published-setups.md
      - how-to/own-network.md
      - how-to/compare.md
      - how-to/own-policy.md
      - how-to/own-parts.md
      - how-to/power-control.md
      - how-to/sites.md
      - how-to/plan.md
      - how-to/energy.md
      - how-to/gradients.md
      - how-to/moving-users.md
      - how-to/per-ap.md
      - how-to/command-line.md
      - policies.md
      - training.md
  - Files:
      - how-to/files/tables.md
      - how-to/files/arrays.md
      - how-to/files/surveys.md
      - how-to/files/ray-tracers.md
      - how-to/files/tracks.md
      - how-to/files/results.md
  - Theory:
      - theory/channels.md
      - equations.md
      - theory/system-models.md
      - theory/power-control.md
      - theory/policies.md
      - theory/sites.md
      - theory/cosformer.md
      - theory/training.md
      - theory/costs.md
      - theory/planning.md
      - theory/mobility.md
      - theory/per-ap.md
  - Results:
      - results/policies.md
      - results/textbook.md
      - results/literature.md
      - paper.md
      - results/ray-tracing.md
      - results/sites.md
      - results/site-training.md
      - results/mobility.md
      - results/per-ap.md
      - results/planning.md
      - results/performance.md
  - Reference:
      - reference/glossary.md
      - reference/system.md
      - reference/networks.md
      - reference/sites.md
      - reference/signal-chain.md
      - reference/policies.md
      - reference/power-control.md
      - reference/planning.md
      - reference/models.md
      - reference/training-runs.md
      - reference/read-write.md
      - reference/input-formats.md
      - reference/stored-formats.md
      - reference/plots.md
      - reference/commands.md
      - reference/limits.md
      - reference/appendix.md
  - development.md
