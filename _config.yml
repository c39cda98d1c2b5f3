title: Running Forecasts Backward
author: the qilib developers
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [".*", _build, build, tests, "**.ipynb_checkpoints"]

# Every chapter is executed, by tools/sphinx_extension.py, which also notices when qilib changes
# and reuses the run that nbval has just checked. Committed outputs never reach the page.
execute:
  execute_notebooks: "off"
  stderr_output: error

bibtex_bibfiles: [book/references.bib]

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath]

sphinx:
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.napoleon
    - sphinx_exercise
    - sphinx-mathjax-offline
  local_extensions:
    tools.sphinx_extension: .
  config:
    bibtex_reference_style: author_year
    default_role: py:obj
    autodoc_member_order: bysource
    autodoc_typehints: none
    napoleon_use_ivar: true
    napoleon_use_rtype: false
    nb_merge_streams: true
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    html_context: {default_mode: auto}
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [book.js]
    html_theme_options:
      navbar_persistent: []
      use_download_button: true
      home_page_in_toc: true
