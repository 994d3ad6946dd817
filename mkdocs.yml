site_name: serveralloc
site_description: Gymnasium environments for dynamic server allocation, scored exactly against the optimum
site_dir: build/site
# With this, the pages also open from the disk. Only the search needs a web server.
use_directory_urls: false

theme:
  name: material
  # The site loads nothing from other hosts.
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.tabs
    - navigation.top
    - search.highlight
extra_css:
  - style.css

hooks:
  - scripts/mkdocs_hooks.py

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # The hooks assemble the package here.
          paths: [build/docs-source]
          options:
            docstring_style: google
            docstring_options:
              returns_multiple_items: false
            docstring_section_style: list
            # A method that overrides another, and has no docstring, shows the other one's.
            extensions: [griffe_inherited_docstrings]
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

not_in_nav: |
  /examples/

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - Reinforcement learning:
          - how-to/score-a-policy.md
          - how-to/other-libraries.md
          - how-to/agents-with-memory.md
          - how-to/many-systems.md
          - how-to/jax.md
          - how-to/leaderboard.md
          - how-to/share-entries.md
      - Autoscaling:
          - how-to/tune-an-autoscaler.md
          - how-to/replay-a-log.md
          - how-to/read-a-log.md
      - how-to/reproduce-the-paper.md
  - Reference:
      - reference/glossary.md
      - Environments:
          - reference/environments/index.md
          - reference/environments/ServerAlloc-v0.md
          - reference/environments/ServerAllocShaped-v0.md
          - reference/environments/ServerAllocTwoSite-v0.md
          - reference/environments/ServerAllocBursty-v0.md
          - reference/environments/ServerAllocContextual-v0.md
          - reference/environments/ServerAllocTrace-v0.md
      - Python API:
          - reference/api/index.md
          - reference/api/systems.md
          - reference/api/solver.md
          - reference/api/scoring.md
          - reference/api/environments.md
          - reference/api/wrappers.md
          - reference/api/jax.md
          - reference/api/baselines.md
          - reference/api/agents.md
          - reference/api/leaderboard.md
          - reference/api/simulation.md
          - reference/api/tuning.md
          - reference/api/figures.md
      - reference/cli.md
      - reference/scenarios.md
      - reference/baselines.md
      - reference/agents.md
      - Leaderboard: reference/leaderboard.md
      - reference/autoscalers.md
      - reference/log-formats.md
      - reference/file-formats.md
      - CHANGELOG.md
  - Background:
      - background/model.md
      - background/scoring.md
      - background/paper.md
      - background/tuning.md
      - background/performance.md
      - background/architecture.md
      - CONTRIBUTING.md
