site_name: qrsmon
site_description: A real-time ECG monitor for research. It is not a medical device.
docs_dir: ..
site_dir: ../../site
use_directory_urls: false # so that the pages also open from disk
exclude_docs: |
  /site/
  /*.py
  __pycache__/
hooks: [reference.py]

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "!^(get_kernel_handle|process_reports|serialize_last_beat)$"]
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

nav:
  - index.md
  - Start here:
      - tutorial.md
      - pca.md
      - examples/index.md
      - troubleshooting.md
      - glossary.md
  - Guides:
      - records.md
      - ward.md
      - recording.md
      - metrics.md
      - operations.md
      - cohorts.md
      - python.md
      - plugins.md
  - Reference:
      - alarms.md
      - statistics.md
      - commands.md
      - settings.md
      - reference.md
      - protocol.md
  - Background:
      - figures.md
      - methods.md
      - architecture.md
      - training.md
