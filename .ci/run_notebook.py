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
assert irises.tables["scan"]["r_over_q_Ohm"].is_monotonic_decreasing
least = couplers.tables["scan"].nsmallest(1, "forward_power_W").iloc[0]
assert abs(least["forward_power_W"] / best.forward_power_W - 1) < 1e-3, "the least power is not the formula's"
assert abs(least[f"{{mode}}.q_loaded"] / best.q_loaded - 1) < 0.04, "the least power is not at the matched Q"
assert powers.tables["scan"]["hom_power_W"].nunique() == 200, "the cavities do not differ"
by_kq = optics.tables["scan"]["threshold_A"]
assert by_kq.nunique() == 5 and by_kq[2] == search["threshold_A"], "the file's variable is not reached"
half, same, double = dampers.tables["scan"]["threshold_A"]
assert abs(half / same - 2) < 0.1 and abs(same / double - 2) < 0.1, "the threshold does not go with 1/Q"
"""

notebook = nbformat.read(CHECKOUT / "docs/error-study.ipynb", as_version=4)
notebook.cells.append(nbformat.v4.new_code_cell(CHECKS))
NotebookClient(notebook, timeout=900).execute()
nbformat.write(notebook, "executed.ipynb")

outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
if complaints := [output.text for output in outputs if output.get("name") == "stderr"]:
    sys.exit("The notebook draws warnings:\n" + "".join(complaints))
if sum("image/png" in output.get("data", {}) for output in outputs) != 7:
    sys.exit("The notebook does not show all its pictures.")
print("The notebook ran.")
