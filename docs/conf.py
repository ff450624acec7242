"""Settings for Sphinx, which builds the manual into a site with search: `sphinx-build docs site`."""

project = html_title = "sympim-mpi"
extensions = ["myst_parser"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3  # so that a link to a heading is the same here and where the Markdown is read as it is
highlight_language = "text"  # of indented blocks, which hold commands, output and formulas
suppress_warnings = ["misc.highlighting_failure"]  # Pygments does not know elegant's language
