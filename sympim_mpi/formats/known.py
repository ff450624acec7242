"""The formats that can be recognised, each with what to do if it is given where it cannot be read."""

from enum import Enum

_FIELD = "A field map belongs in the key file of a [[cavity.mode]]."
_LATTICE = "A lattice belongs in route.file."
_PLAIN_FIELD = "Write the field as a text table whose header names z, r or x and y, and the components with units."
_PLAIN_BUNCH = "Write the particles as a text table whose header names the columns and their units."
_PLAIN = "Save the numbers as a text table whose header names the columns and their units."


class Format(Enum):
    """Each member holds a description, which completes "this is ...", and a sentence of advice."""

    # Tables, which may hold a bunch, a field or modes
    TEXT = "plain text in no format that is known here", "Check that it is the right file."
    SDDS = "an SDDS file", "Write its columns as text with `sdds2plaindata`."
    GDF = "a GDF file of GPT", "Write its columns as text with `gdf2a`."
    WORKBOOK = "an Excel workbook", "Save the sheet as CSV."
    # Bunches and modes
    HDF5 = "an HDF5 file", f"If it holds openPMD particles, it belongs in beam.file. Otherwise convert it. {_PLAIN}"
    BMAD_MODES = "a Bmad namelist of long-range modes", "It belongs in the key file of a [cavity.mode_table]."
    # Fields
    OPENPMD_FIELD = "an openPMD field mesh", _FIELD
    OPAL_FIELD = "an OPAL field map", _FIELD
    T7 = "a Superfish T7 field map", _FIELD
    POISSON_T7 = "a Poisson T7 map of a static field", "Only RF modes are read from maps."
    SUPERFISH_LISTING = "a listing that Superfish wrote", _FIELD
    IMPACT_FOURIER = "an IMPACT-T rfdata file of Fourier coefficients", _FIELD
    IMPACT_DERIVATIVES = "an IMPACT-T rfdata file of a field and its derivatives", _FIELD
    TRACEWIN_1D = "a one-dimensional TraceWin field map", _FIELD
    ASTRA_TRAVELLING = "ASTRA's map of a travelling wave", "Only standing waves are read from maps."
    # Lattices and walls
    ELEGANT_LATTICE = "an elegant lattice", _LATTICE
    BMAD_LATTICE = "a Bmad lattice", _LATTICE
    IMPORTED_LATTICE = "a lattice that `sympim-mpi import` wrote", _LATTICE
    TFS = "a TFS table of MAD-X", _LATTICE
    SUPERFISH_INPUT = "a Superfish input", 'It belongs in the key file of a [[cavity]] with shape = "contour".'

    # Formats that nothing here reads
    MADX_INPUT = (
        "a MAD-X input",
        "Convert it with `sympim-mpi import`, or give a table from MAD-X's `twiss, rmatrix, file=optics.tfs;`.",
    )
    ELEGANT_COMMANDS = "a command file of elegant", "Give the lattice or the bunch that it names."
    ASTRA_INPUT = "an input deck of ASTRA", "Give the field table or the particle file that it names."
    BMAD_SHORT_RANGE = "a Bmad namelist of short-range wakes", "Write them as an sr_wake in the lattice."
    BMAD_BUNCH = "a Bmad beam file in text", "Let Bmad write the beam to a file whose name ends in .h5, and give that."
    BMAD_GRID = "a Bmad grid_field in text", "Let Bmad write it in HDF5, which is an openPMD mesh, and give that."
    H5PART = (
        "an H5Part or H5Block file, as OPAL writes them",
        "Convert a bunch to openPMD with `opal_to_data` of openpmd-beamphysics. For a field, use OPAL's text maps.",
    )
    CST_HDF5 = "an HDF5 field export of CST", "Export the field again as ASCII, on a regular grid."
    HFSS_PROJECT = "an Ansys project", "Export the field on a Cartesian grid from the fields calculator."
    ASTRA_3D = "one component of a three-dimensional ASTRA map", _PLAIN_FIELD
    IMPACT_3D = (
        "a three-dimensional IMPACT-T map",
        "Convert it to an openPMD mesh with `FieldMesh.from_impact_emfield_cartesian` of openpmd-beamphysics.",
    )
    TRACEWIN_GRID = (
        "one component of a TraceWin map in two or three dimensions, or in binary",
        f"Save E_z on the axis as a one-dimensional text map, or convert all components. {_PLAIN_FIELD}",
    )
    TRACEWIN_BUNCH = "a TraceWin .dst file of particles", _PLAIN_BUNCH
    VTK = "a VTK file", f"Resample it on a regular grid, in ParaView for example. {_PLAIN_FIELD}"
    OTHER_SPREADSHEET = "a spreadsheet or document in an office format", "Save the sheet as .xlsx or as CSV."
    NUMPY = "a NumPy array", "Write it as text with `numpy.savetxt`, under a header that names the columns."
    MATLAB = "a MATLAB file", "Write it as text with `writetable`, under a header that names the columns."
    ROOT = "a ROOT file", _PLAIN
    PARQUET = "a Parquet table", _PLAIN
    PDF = "a PDF document", _PLAIN
    COMPRESSED = "a compressed file or an archive", "Unpack it, with gunzip, bunzip2, unxz, unzstd or unzip."
    LFS_POINTER = "a Git LFS pointer, which stands in for a large file", "Fetch the file with `git lfs pull`."
    WEB_PAGE = "a web page", "Download the raw file, not the page that shows it."
    BINARY = "not a text file, nor in a binary format that is known here", "Export it as plain text."

    def __init__(self, description: str, advice: str) -> None:
        self.description = description
        self.advice = advice
