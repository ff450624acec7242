"""Print, for pip, the lowest declared version of each package that a user may install with the product."""

import re
import sys
import tomllib
from pathlib import Path

FOR_DEVELOPERS = ("test", "lint", "docs")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = (extra for name, extra in project["optional-dependencies"].items() if name not in FOR_DEVELOPERS)
for requirement in project["dependencies"] + [requirement for extra in extras for requirement in extra]:
    versions, semicolon, condition = requirement.partition(";")
    bound = re.match(r"([\w.\-\[\],]+).*?[>=~]=\s*([\w.]+)", versions)
    if not bound:
        sys.exit(f"pyproject.toml gives no lowest version for {requirement}. Add one with >=.")
    print(f"{bound[1]}=={bound[2]}{semicolon}{condition}")
