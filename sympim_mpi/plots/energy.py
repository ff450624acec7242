"""Where the energy has come from and where it has gone, against time, and the error of that balance."""

from enum import IntEnum, auto

import numpy as np

from sympim_mpi.cavity.eigenmodes import Reals
from sympim_mpi.plots.envelope import Envelope
from sympim_mpi.plots.results import Columns, RunFolder
from sympim_mpi.plots.style import TIME, Picture, label, legend, line_style, panels, with_prefix


class Account(IntEnum):
    """The curves of the ledger."""

    BEAM = 0
    FIELD = auto()
    FORWARD = auto()
    REFLECTED = auto()
    OUTPUT = auto()
    WALLS = auto()
    HELD = auto()
    LOADS = auto()
    NET_SUPPLY = auto()  # where the history does not tell the last two apart
    RADIATED = auto()
    SHORT_RANGE = auto()
    UNEXPLAINED = auto()


# In the order of the legend: first what comes in.
_NAMES = {
    Account.FORWARD: "Forward, from generators",
    Account.HELD: "Supplied by held modes",
    Account.NET_SUPPLY: "Supplied without a port, less losses",
    Account.BEAM: "Gained by the beam",
    Account.FIELD: "Gained by the field",
    Account.RADIATED: "Radiated by the beam",
    Account.REFLECTED: "Reflected",
    Account.OUTPUT: "Output",
    Account.WALLS: "Into walls",
    Account.LOADS: "Into loads and walls",
    Account.SHORT_RANGE: "Into short-range wakes",
}
_INCOME = (Account.FORWARD, Account.HELD, Account.NET_SUPPLY)
_OF_PORTS = {
    Account.FORWARD: "forward_energy_J",
    Account.REFLECTED: "reflected_energy_J",
    Account.OUTPUT: "output_energy_J",
    Account.WALLS: "dissipated_energy_J",
}
_ROUND_OFF = 1e-12  # of the largest sum in the ledger
_DIFFERENCE_ROUND_OFF = 1e-9  # the same for what is left when the ports' long sums are taken from the modes'


def ledger(results: RunFolder) -> Envelope:
    """Each `Account`, counted from the first row. The beam's gain includes what has left."""
    envelope = results.steps.envelope(len(Account))
    first = _accounts_in_row(results, 0)
    for rows, steps in results.steps.blocks(*results.steps.shapes):
        rows = rows[rows < _rows(results)]
        if len(rows):
            steps = {name: values[: len(rows)] for name, values in steps.items()}
            envelope.add(rows, steps["time_s"], _accounts(results, steps, rows[0]) - first)
    return envelope


def _rows(results: RunFolder) -> int:
    """While a run goes on, one of its journals may be ahead of the other."""
    return min(results.steps.rows, results.ports.rows) if results.ports.shapes else results.steps.rows


def _accounts_in_row(results: RunFolder, number: int) -> Reals:
    accounts: Reals = _accounts(results, results.steps.between(number, number + 1), number)[0]
    return accounts


def _accounts(results: RunFolder, steps: Columns, start: int) -> Reals:
    """As [row, account], for these rows of the steps, which begin with that number."""
    accounts = np.zeros((len(Account), len(steps["time_s"])))
    gone = steps["extracted_energy_J"] + steps["lost_energy_J"]
    accounts[Account.BEAM] = steps["beam_energy_J"] + gone - steps["injected_energy_J"]
    accounts[Account.FIELD] = steps["mode_energy_J"].sum(axis=1) + steps["space_charge_energy_J"]
    accounts[Account.RADIATED] = steps.get("radiated_energy_J", 0.0)
    accounts[Account.SHORT_RANGE] = steps.get("short_range_energy_J", 0.0)
    net_supply = steps["supplied_energy_J"] - steps["dissipated_energy_J"]
    accounts[Account.UNEXPLAINED] = accounts.sum(axis=0) - net_supply

    # The history's two sums take a generator for a current source beside a load. Only their difference is an energy
    # that could be measured, so the ports' waves stand in for their share of it.
    if results.ports.shapes:
        ports = results.ports.between(start, start + accounts.shape[1], *_OF_PORTS.values())
        for account, column in _OF_PORTS.items():
            accounts[account] = ports[column].sum(axis=1)
            net_supply -= accounts[account] if account == Account.FORWARD else -accounts[account]
    modes = [mode for cavity in results.deck.cavity for mode in cavity.mode] if results.deck else []
    may_hold = any(mode.held for mode in modes) or bool(results.deck and results.deck.route and results.deck.route.file)
    if not (results.ports.shapes or any(mode.generator_power for mode in modes)):
        accounts[Account.HELD] = steps["supplied_energy_J"]
        accounts[Account.LOADS] = steps["dissipated_energy_J"]
    elif results.ports.shapes and not may_hold:
        accounts[Account.LOADS] = -net_supply
    else:
        accounts[Account.NET_SUPPLY] = net_supply
    return accounts.T


def draw_energy(results: RunFolder) -> Picture | None:
    # The energy of the bunches in flight is not drawn: rows are written while a bunch is in a cavity, so between
    # them a line would show a beam where there is none.
    if not _rows(results):
        return None
    curves = ledger(results)
    last = _accounts_in_row(results, _rows(results) - 1)
    at_the_end = last - _accounts_in_row(results, 0)
    largest = np.abs(np.nan_to_num(np.delete(last, [Account.BEAM, Account.UNEXPLAINED]), posinf=0, neginf=0)).max()
    injected = float(results.steps.row(_rows(results) - 1)["injected_energy_J"])
    round_off = np.full(len(Account), _ROUND_OFF * largest)
    round_off[[Account.BEAM, Account.UNEXPLAINED]] = _ROUND_OFF * max(largest, injected)
    names = dict(_NAMES)
    if results.ports.shapes:
        round_off[[Account.LOADS, Account.NET_SUPPLY]] = _DIFFERENCE_ROUND_OFF * largest
        names[Account.LOADS] = "Into other modes' loads and walls"
    flows = [account for account in names if curves.size(account) > round_off[account]]
    if not flows:
        return None

    has_error = bool(curves.size(Account.UNEXPLAINED) > round_off[Account.UNEXPLAINED])
    heights = [2.4, 1][: 1 + has_error]
    figure, all_axes = panels(
        results.title, len(heights), 1, (10, 0.9 + 1.2 * sum(heights)), sharex=True, height_ratios=heights
    )
    for account in flows:
        total = at_the_end[account] if abs(at_the_end[account]) > round_off[account] else 0.0
        name = f"{names[account]}: {with_prefix(total, 'J', 3)}"
        style = line_style(sorted(flows).index(account))
        if account in _INCOME:  # broad, so that it shows behind a curve that takes all of it
            style |= {"linestyle": "-", "linewidth": 4, "alpha": 0.45}
        curves.draw(all_axes[0], account, label=name, **style)
    label(all_axes[0], y=("Energy since the start", "J"))
    legend(all_axes[0], title="With the total at the end", alignment="left")
    caption = "Where the energy has come from, and where it has gone. The beam's gain " + (
        "includes the particles that have left." if Account.BEAM in flows else "is too small to be told from round-off."
    )
    worst = curves.size(Account.UNEXPLAINED)
    if has_error:
        curves.draw(all_axes[1], Account.UNEXPLAINED, color="black", linewidth=1)
        scale = max(map(curves.size, flows))
        all_axes[1].set_title(
            f"Error over the largest curve: {abs(at_the_end[Account.UNEXPLAINED]) / scale:.1e} at the end, "
            f"{worst / scale:.1e} at most"
        )
        label(all_axes[1], y=("Unexplained", "J"))
        caption += " The error of the balance is all that was gained or lost, less all that came in."
    else:
        caption += f" The balance holds to round-off, {with_prefix(worst, 'J', 2)}."
    label(all_axes[-1], x=TIME)
    return Picture("energy", caption, figure)
