import gelmodels

project = "gelmodels"
author = "the gelmodels developers"
copyright = f"2026, {author}"
release = gelmodels.__version__

extensions = ["sphinx.ext.autodoc", "numpydoc", "myst_nb"]
exclude_patterns = ["_build", "jupyter_execute"]
default_role = "code"
html_theme_options = {"page_width": "1150px", "fixed_sidebar": False}

autodoc_typehints = "none"
numpydoc_show_class_members = False
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 300
