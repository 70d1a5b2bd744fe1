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
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
            docstring_section_style: list

nav:
  - Home: index.md
  - Using it:
      - Tutorial: tutorial.md
      - Choosing a test: choosing.md
      - Reading results: results.md
      - Estimates and the first stage: estimates.md
      - Regressions: regressions.md
      - Serial, spatial and shift-share dependence: dependence.md
      - Tables: tables.md
      - Formulas: formulas.md
      - Data files: files.md
      - Command line: cli.md
      - From R: r.md
  - Worked studies:
      - A judge design: judges.md
      - A shift-share design: shift-share.md
      - A panel: panel.md
  - Statistics:
      - Notation: notation.md
      - The method: method.md
      - The tests: tests.md
      - Extensions: extensions.md
      - CLR tests and the tF interval: conditional.md
      - Evidence: evidence.md
  - Reference:
      - API: api.md
      - Performance: performance.md
      - Limits: limits.md
      - Architecture: architecture.md
      - The algebra: algebra.md
      - Citing: citing.md
