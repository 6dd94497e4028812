# The manual as a site: `make docs`.
site_name: capacc
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [workflows/site_pages.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            merge_init_into_class: true
            filters: ["!^_", "!^table$"]
nav:
  - index.md
  - Start: [guide.md, recipes.md, glossary.md]
  - Bring a system: [files.md, inputs.md, modelling.md, history.md, pras.md]
  - Understand a figure: [output.md, methods.md, outlook.md, neighbours.md, markets.md, focus.md]
  - Automate: [usage.md, api.md, studies.md, cluster.md, store.md]
  - Check it: [validation.md, performance.md, development.md]
