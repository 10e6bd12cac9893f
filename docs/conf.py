import inspect

import xkcde
from xkcde.fits.options import OPTIONS


def options_table():
    """Tabulate the options from their declarations."""

    def listed(names):
        return ", ".join(f"`{name}`" for name in names)

    verbs = {name: getattr(xkcde, name) for name in sorted(xkcde.__all__)}
    takes = {n: inspect.signature(v).parameters for n, v in verbs.items() if inspect.isfunction(v)}
    rows = [
        "| Option | Default | Needs | Excludes | Is not taken by | Adds to a fit |",
        "|---" * 6 + "|",
    ]
    for name, option in OPTIONS.items():
        lacking = [verb for verb, own in takes.items() if "threshold" in own and name not in own]
        stored = [field.name for field in option.stores]
        cells = [name], [repr(option.default)], option.needs, option.excludes, lacking, stored
        rows.append("| " + " | ".join(map(listed, cells)) + " |")
    return "\n".join(rows)


project = "xkcde"
release = xkcde.__version__
copyright = "The xkcde developers"

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "jupyter_execute"]
html_theme = "furo"
html_title = "xkcde"
default_role = "code"

myst_enable_extensions = ["dollarmath", "substitution"]
myst_substitutions = {"options_table": options_table()}
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300

napoleon_use_rtype = False
autodoc_typehints = "none"
