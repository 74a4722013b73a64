site_name: hivjax
site_description: HIV transmission models on JAX
use_directory_urls: false  # so that pages open from a folder, though search needs `mkdocs serve`
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
exclude_docs: "*.py*"

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched

extra_css: [style.css]
hooks: [docs/mathml.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
markdown_extensions:
  - tables
  - admonition
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

nav:
  - index.md
  - Walk-throughs: [paper.md, country.md]
  - Models: [writing-a-model.md, axes.md, simulation.md, noise.md, analysis.md, formulas.md]
  - Decisions: [optimal-control.md, economics.md, planning.md, programmes.md]
  - Countries: [data.md, spectrum.md, fitting.md, populations.md, national.md]
  - Running: [commands.md, study-files.md, result-folder.md, scale.md]
  - Reference: [reference.md, performance.md, upgrading.md, architecture.md]
