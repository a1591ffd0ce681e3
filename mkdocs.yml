site_name: qmix
site_description: Quantile regression for grouped and longitudinal data
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false # Parameters are often described together, as numpydoc allows.
            heading_level: 3
            show_root_heading: true
            show_source: false
            # Private names, and those that only qmix's own modules use.
            filters: ["!^_", "!^(record|predictor|predictor_class|summary_contents|has_working_law|forecaster|lessons_to_keep|drop_rows|marginal_miss|measure|component_df|differences|columns_of)$"]
nav:
  - Getting started: index.md
  - choosing.md
  - formulas.md
  - weights.md
  - Models:
      - linear.md
      - tails.md
      - smooths.md
      - limits.md
      - factors.md
      - nonlinear.md
      - mixtures.md
      - counts.md
  - Results:
      - inference.md
      - adjusted.md
      - forecasts.md
      - reports.md
      - tools.md
      - storage.md
  - scale.md
  - from-statsmodels.md
  - from-r.md
  - datasets.md
  - Evidence:
      - methods.md
      - simulations.md
      - benchmarks.md
  - reference.md
  - contributing.md
