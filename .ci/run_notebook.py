"""Execute the manual's notebook in the working folder, with the package that this Python has installed."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

CHECKOUT = Path(__file__).resolve().parents[1]
CHECKS = f"""
import sys
import sympim_mpi
assert sys.prefix == {sys.prefix!r}, "the kernel is another Python"
assert not Path(sympim_mpi.__file__).is_relative_to({str(CHECKOUT)!r}), "the package is the checkout's"
assert set(table["status"]) == {{"finished"}}, table["reason"].tolist()
assert table["threshold_A"].nunique() == len(table), "the seeds do not differ"
assert table["threshold_A"][0] == search["threshold_A"], "seed 0 is not the single search"
"""

notebook = nbformat.read(CHECKOUT / "docs/error-study.ipynb", as_version=4)
notebook.cells.append(nbformat.v4.new_code_cell(CHECKS))
NotebookClient(notebook, timeout=900).execute()
nbformat.write(notebook, "executed.ipynb")

outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
if complaints := [output.text for output in outputs if output.get("name") == "stderr"]:
    sys.exit("The notebook draws warnings:\n" + "".join(complaints))
if sum("image/png" in output.get("data", {}) for output in outputs) != 2:
    sys.exit("The notebook does not show the histogram and the modes at fault.")
print("The notebook ran.")
