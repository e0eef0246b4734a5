# Read by Zensical.
site_name: hazetorch
site_description: Single-image haze removal as batched, differentiable PyTorch operations
use_directory_urls: false # so that the site also opens from the file system
exclude_docs: |
  *.py
  __pycache__

extra_css: [tables.css]

theme:
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Manual:
      - methods.md
      - python.md
      - command-line.md
      - training.md
      - deployment.md
      - benchmarks.md
      - model-card.md
      - upgrading.md
  - API reference:
      - reference/hazetorch.md
      - reference/functional.md
      - reference/transforms.md
      - reference/training.md
      - reference/metrics.md
      - reference/batch.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/reference/examples.py]
            filters: ["!^_", "^__call__$"]
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            docstring_section_style: list
            docstring_options:
              returns_named_value: false
              returns_multiple_items: false
              warn_missing_types: false # a class has no return annotation
              warn_unknown_params: false # tests/test_docstrings.py compares them with the signatures
