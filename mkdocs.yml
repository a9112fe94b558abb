site_name: torchdewa
site_description: Pick the best of n models with little traffic or few evaluations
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
  - Home: index.md
  - Start:
      - training.md
      - prompts.md
      - sklearn.md
      - choosing.md
  - How to:
      - learners.md
      - changing-experts.md
      - mixture.md
      - extending.md
      - tensorboard.md
      - race.md
      - gate.md
      - checkpoints.md
      - inspect.md
      - recipes.md
      - tutorial.md
      - selector.md
      - files.md
      - distributed.md
      - flower.md
      - lightning.md
  - Explanations:
      - protocols.md
      - reproduction.md
      - proofs.md
      - tradeoffs.md
      - evaluations.md
      - reading.md
      - performance.md
  - Reference:
      - reference.md
      - terms.md
      - measurements.md
      - development.md
