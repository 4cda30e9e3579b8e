site_name: botorch-glw
docs_dir: build/manual  # `make site` copies the pages here, in the repository's layout.
site_dir: build/site
use_directory_urls: false
strict: true
hooks: [docs/site_hooks.py]

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy]

extra_css: [docs/site.css]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}  # docs/site_hooks.py typesets what it marks.

validation:
  anchors: warn
  omitted_files: warn

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      include_requirejs: false
      cache: false
      ignore_h1_titles: true
      custom_mathjax_url: ""
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_hooks.py]
            filters: ["!^_"]
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options: {ignore_init_summary: true, warnings: false}

nav:
  - Home:
      - README.md
      - docs/choosing.md
      - docs/trust.md
  - BoTorch:
      - docs/botorch/loop.md
      - docs/botorch/models.md
      - docs/botorch/paper.md
      - docs/botorch/method.md
      - docs/botorch/fields.md
      - docs/botorch/optimizers.md
      - docs/botorch/ax.md
      - docs/botorch/fidelities.md
      - docs/botorch/optimization.md
  - Engineering:
      - docs/engineer/first.md
      - docs/engineer/inputs.md
      - docs/engineer/solver.md
      - docs/engineer/several_limits.md
      - docs/engineer/sizing.md
      - docs/engineer/fragility.md
      - docs/engineer/field.md
      - docs/engineer/history.md
      - docs/engineer/measurement.md
      - docs/engineer/cluster.md
      - docs/engineer/crashes.md
      - docs/engineer/report.md
  - Python studies:
      - docs/python/study.md
      - docs/python/inputs.md
      - docs/python/focus.md
      - docs/python/sensitivity.md
      - docs/python/sizing.md
      - docs/python/fields.md
      - docs/python/updating.md
      - docs/python/scatter.md
      - docs/python/running.md
      - docs/python/crashes.md
      - docs/python/tables.md
  - Tutorials:
      - tutorials/README.md
      - The paper's benchmarks:
          - 1. A drop-in loop: tutorials/01_drop_in.ipynb
          - 2. What t and alpha do: tutorials/02_t_and_alpha.ipynb
          - 3. A probability and a design value: tutorials/03_ship_roll.ipynb
          - 4. MCDO and the cache: tutorials/04_mcdo_and_the_cache.ipynb
      - More of your own loop:
          - 5. Batches, networks and Ax: tutorials/05_composing.ipynb
          - 6. When to stop: tutorials/06_stopping.ipynb
      - Reliability with a Study:
          - 7. Limit states: tutorials/07_limit_states.ipynb
          - 8. Long runs: tutorials/08_long_runs.ipynb
          - 9. Sizing: tutorials/09_sizing.ipynb
          - 10. The design wave: tutorials/10_design_wave.ipynb
          - 11. A proof load: tutorials/11_proof_load.ipynb
      - Other uses of the weight:
          - 12. Two fidelities: tutorials/12_two_fidelities.ipynb
          - 13. Optimization and bandits: tutorials/13_optimization_and_bandits.ipynb
          - 14. Path planning: tutorials/14_path_planning.ipynb
          - 15. Forecasting: tutorials/15_forecasting.ipynb
  - Reference:
      - docs/api.md
      - docstrings.md
      - docs/distributions.md
      - docs/cli.md
      - docs/toml.md
      - docs/solvers.md
      - docs/sheets.md
      - docs/warnings.md
      - docs/limits.md
      - docs/storage.md
      - docs/glossary.md
      - CHANGELOG.md
      - docs/contributing.md
  - Evidence:
      - docs/evidence/README.md
      - docs/evidence/probabilities.md
      - docs/evidence/paper.md
      - docs/evidence/fields.md
      - docs/evidence/updating.md
      - docs/evidence/design.md
      - docs/evidence/speed.md
      - docs/evidence/outlook.md
