"""The parts of the reader of mode tables. Its entry is formats/mode_table.py."""
