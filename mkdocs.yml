site_name: teamrl
site_description: Certified fair policies for teams that share a Markov decision process
strict: true
# So that the pages open from a folder. Their search needs a server.
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # no page fetches anything from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra:
  generator: false

hooks: [scripts/site_hooks.py]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/site_hooks.py:Docstrings]
            force_inspection: true # names load on first use, and the loaders' options are added to them
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_", "!^(count|index|get|items|keys|values|add_note|with_traceback)$"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - The problem: index.md
  - Tutorial: tutorial.md
  - Using it:
      - python.md
      - Objectives: objectives.md
      - criteria.md
      - Shared states and groups: sharing.md
      - Learning: learning.md
      - runs.md
      - simulators.md
  - Inputs:
      - models.md
      - files.md
      - networks.md
  - Reference:
      - cli.md
      - configs.md
      - reference/solving.md
      - reference/studies.md
      - reference/learning.md
      - reference/objectives.md
      - reference/models.md
      - reference/saddle.md
      - reference/others.md
  - Methods:
      - paper.md
      - saddle.md
      - solver.md
      - benchmark.md
      - distributed.md
      - architecture.md
