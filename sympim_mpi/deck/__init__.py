"""The input of a run: its tables as checked, frozen classes, and how they are read."""

from sympim_mpi.deck.beam import Beam, Train
from sympim_mpi.deck.cavity import Cavity
from sympim_mpi.deck.limits import MAX_MODES
from sympim_mpi.deck.loading import as_begun, deck_from_json, deck_to_json, differences, load_deck, parse_deck
from sympim_mpi.deck.mode import Mode, ModeTable, mode_name, parse_mode_name
from sympim_mpi.deck.rf import Feedback, FeedForward, Microphonics, Pulse
from sympim_mpi.deck.ring import Ring
from sympim_mpi.deck.route import Element, Route
from sympim_mpi.deck.schema import Arc, Checkpoint, Deck, Output, Probe, Run, Threshold
from sympim_mpi.deck.wake import ShortRange
from sympim_mpi.deck.wall import WALL_SHAPES, Band, HalfCell

__all__ = [
    "MAX_MODES",
    "WALL_SHAPES",
    "Arc",
    "Band",
    "Beam",
    "Cavity",
    "Checkpoint",
    "Deck",
    "Element",
    "FeedForward",
    "Feedback",
    "HalfCell",
    "Microphonics",
    "Mode",
    "ModeTable",
    "Output",
    "Probe",
    "Pulse",
    "Ring",
    "Route",
    "Run",
    "ShortRange",
    "Threshold",
    "Train",
    "as_begun",
    "deck_from_json",
    "deck_to_json",
    "differences",
    "load_deck",
    "mode_name",
    "parse_deck",
    "parse_mode_name",
]
