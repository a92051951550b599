site_name: kron_gp
site_dir: build/site
use_directory_urls: false  # so that the site also opens from files
strict: true
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
exclude_docs: |
  /site/*
  !/site/wide.css
extra_css: [site/wide.css]
hooks: [docs/site/pages.py]

theme:
  name: material
  font: false
  features: [navigation.sections, toc.integrate, content.code.copy]

markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]

plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], include_requirejs: false, cache: false}
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            heading_level: 3
            members: false
            show_root_full_path: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Tasks:
      - cloudy-image.md
      - station-records.md
      - events.md
      - gpytorch.md
  - Topics:
      - models.md
      - posteriors.md
      - recipes.md
      - beyond.md
      - maps.md
      - filling.md
      - reading.md
      - exactness.md
      - scale.md
      - mathematics.md
      - benchmarks.md
      - experiments.md
  - Notebooks:
      - notebooks/1_gpytorch_drop_in.ipynb
      - notebooks/2_gap_filling.ipynb
      - notebooks/3_counts.ipynb
      - notebooks/4_kalman.ipynb
      - notebooks/5_gibbs.ipynb
      - notebooks/6_factor_analysis.ipynb
      - notebooks/7_learning_curves.ipynb
      - notebooks/8_age_period_cohort.ipynb
      - notebooks/9_placing_sensors.ipynb
  - Reference:
      - api.md
      - files.md
      - troubleshooting.md
      - architecture.md
      - CHANGELOG.md
      - CONTRIBUTING.md
      - Colorado records: kron_gp/datasets/colorado.md
