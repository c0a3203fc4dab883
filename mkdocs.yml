site_name: hvimodel
site_dir: build/site
use_directory_urls: false  # so that the built site also opens from disk
strict: true
hooks: [docs/hooks.py]
watch: [README.md, hvimodel]
exclude_docs: |
  *.py
  __pycache__/

validation:
  nav: { omitted_files: warn }
  links: { anchors: warn, unrecognized_links: warn }

theme:
  name: readthedocs
  highlightjs: false  # it would come from a CDN; Pygments colours the code
  navigation_depth: 3

markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension  # LaTeX to MathML, which browsers render by themselves
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc:
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode  # anchors keep their Greek letters

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            extensions: [docs/made_functions.py]
            inherited_members: true
            merge_init_into_class: true
            members_order: [__all__, source]
            filters: ["!^_", "!^(declaration|node|node_of|imports|formula)$"]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Start: [tutorial.md, recipes.md, gallery.md, cvxpy.md, gams.md]
  - Model: [scope.md, language.md, data.md, importing.md, limits.md]
  - Solve: [cli.md, python.md, results.md, derivatives.md, reference.md]
  - Trust: [guarantees.md, verifying.md, benchmarks.md]
  - Inside: [methods.md, operators.md, paper.md, architecture.md, development.md]
