site_name: sce_torch
site_dir: build/manual
use_directory_urls: false  # so that the pages open from the disk
theme: {name: readthedocs, highlightjs: false}
hooks: [scripts/mkdocs_hooks.py]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Notebooks:
      - molecule.ipynb
      - transport.ipynb
  - Glossary: glossary.md
  - Method: method.md
  - Using it:
      - densities.md
      - configs.md
      - results.md
      - plots.md
      - batch.md
      - dft.md
      - kohn_sham.md
      - differences.md
      - models.md
      - wire.md
      - dots.md
      - lightning.md
      - clusters.md
  - Measurements:
      - atoms.md
      - paper.md
      - performance.md
  - API reference: api.md
  - Code: code.md

validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
