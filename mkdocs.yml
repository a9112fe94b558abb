site_name: torchdewa
site_description: Choose the best of n models with few evaluations and little traffic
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
  - Terms: index.md
  - choosing.md
  - training.md
  - tutorial.md
  - How to:
      - race.md
      - gate.md
      - checkpoints.md
      - inspect.md
      - recipes.md
      - sklearn.md
      - selector.md
      - learners.md
      - files.md
      - tensorboard.md
      - distributed.md
      - flower.md
      - lightning.md
  - Explanations:
      - reading.md
      - protocols.md
      - proofs.md
      - evaluations.md
      - tradeoffs.md
      - performance.md
      - reproduction.md
  - measurements.md
  - reference.md
  - development.md
