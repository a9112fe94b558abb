site_name: torchdewa
site_description: Pick the best of n models online, from a small share of their costs on s servers
theme:
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - paper.md
  - Guides:
      - training.md
      - learners.md
      - distributed.md
      - mixture.md
      - extending.md
      - performance.md
      - prompts.md
      - checkpoints.md
      - integrations.md
      - selector.md
      - files.md
  - Background:
      - methods.md
      - benchmarks.md
  - Reference:
      - reference.md
      - development.md
