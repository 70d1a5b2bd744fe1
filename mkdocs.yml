site_name: ivboot
site_description: Instrumental-variable inference that stays valid with weak instruments, however many there are
strict: true
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false # it would be loaded from the network

extra_css: [theme/manual.css]
hooks: [docs/theme/mathml.py]
exclude_docs: |
  *.py
  __pycache__/

markdown_extensions:
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_options:
              { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            filters: ["!^_"]
            heading_level: 3
            line_length: 90
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
            docstring_section_style: list

nav:
  - Start:
      - A first study: index.md
      - Installing: install.md
  - Guides:
      - Judges: judges.md
      - Shift-share designs: shift-share.md
      - Panels, time series and maps: panel.md
      - Mendelian randomisation: mendelian.md
      - Choosing a test: choosing.md
  - Reference:
      - Results and tables: results.md
      - Formulas and data: formulas.md
      - From Stata and R: translations.md
      - Files and the command line: files.md
      - Large data: large-data.md
      - API: api.md
      - Performance: performance.md
      - Citing: citing.md
  - Methods and evidence:
      - Notation: notation.md
      - The method: method.md
      - The other tests: tests.md
      - Estimates and diagnostics: estimates.md
      - Evidence: evidence.md
      - The replication: replication.md
  - Contributing:
      - Architecture: architecture.md
      - The algebra: algebra.md
