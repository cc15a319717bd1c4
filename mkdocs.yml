# scripts/docs builds the site. It has the repository's layout, so pages are named from the root.
site_name: rsjax
use_directory_urls: false  # The site then opens from a folder, with no server.
hooks: [scripts/manual.py]

nav:
  - README.md
  - Jobs:
      - The first hour: docs/first-hour.md
      - A bond fund: docs/portfolio.md
      - A loan book: docs/cycle.md
      - Counterparty risk: docs/counterparty.md
      - Tranches and pools: docs/pools.md
      - Your own JAX code: docs/research.md
  - Pricing and risk:
      - docs/claims.md
      - Callable bonds and swaps: docs/bonds.md
      - docs/options.md
      - docs/plans.md
      - docs/risk.md
      - docs/methods.md
  - Fitting:
      - docs/calibration.md
      - docs/histories.md
      - The daily job: docs/daily.md
  - Reference:
      - docs/api.md
      - docs/reference.md
      - docs/command-line.md
      - docs/files.md
      - docs/upgrading.md
  - Background:
      - Mathematics: docs/mathematics.md
      - The paper's algorithm: docs/paper.md
      - docs/performance.md
      - docs/architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another host. Pygments colours the code instead.
  navigation_depth: 2
extra_css: [docs/site.css]

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: "#" }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [scripts/manual.py:PublicClasses]
            allow_inspection: false
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # One entry may describe several arguments.
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
