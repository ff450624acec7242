"""Make small lattices at random, ask real Bmad and elegant for their optics, and write the answers to recorded.json.

    python -m tests.formats.lattices.record [LATTICES FOR EACH FORM] [SEED]

`tao` and `elegant` must be on the PATH. Each form below is one way to write a part of a line, which it calls `x`. In a
form, <a b> is a number between a and b, and <one|other> a choice.
"""

import json
import random
import re
import sys
import tempfile
from pathlib import Path

from tests.formats.lattices.programs import ProgramRefused, ask_bmad, ask_elegant

RECORDED = Path(__file__).with_name("recorded.json")

_FACES = "e1 = <-.3 .3>, e2 = <-.3 .3>, hgap = <0 .05>, fint = <0 .7>"
_QUAD = "l = <.1 .4>, k1 = <-4 4>"
_LINAC = "lcavity, l = <.3 1.4>, rf_frequency = 1.3e9, n_rf_steps = 300, phi0 = <-.08 .08>"
_LATER = "\nuse, whole\nexpand_lattice\n"
BMAD = {
    "quadrupole": f"x: quad, {_QUAD}, <tilt|tilt = <-1 1>|z_offset = <-.1 .1>|is_on = F|fringe_type = full>",
    "gradient": "x: quadrupole, l = <.1 .4>, b1_gradient = <-.3 .3><|, field_master = F>",
    "solenoid": "x: solenoid, l = <.2 .6>, <ks = <-2 2>|bs_field = <-.2 .2>>",
    "sol_quad": "x: sol_quad, l = <.2 .6>, tilt = <-1 1>, <ks = <-2 2>, k1 = <-3 3>|bs_field = .1, b1_gradient = .2>",
    "multipole": "x: multipole, l = <0|.5>, k1l = <-.1 .1>, "
    "<t1|t1 = <-1 1>|k1sl = .05|is_on = F>, field_master = <T|F>",
    "ab_multipole": "x: ab_multipole, b1 = <-.1 .1>, a1 = <-.1 .1>, "
    "<tilt = .3|multipoles_on = F|field_master = T|l = 1>",
    "windings": "x: <quad, k1 = 2|sextupole, k2 = 1|vkicker>, l = .2, <a1|b1> = <-.1 .1>, scale_multipoles = F, "
    "tilt = <0|.2>, num_steps = 50",
    "relative windings": "x: <quad, k1 = 2, a1 = .1|sbend, g = .3>, l = .2, b1 = <-.1 .1>, "
    "r0_mag = <0|.5>, num_steps = 50",
    "bend": f"x: <sbend|rbend>, l = <.3 1>, <angle = <-.5 .5>|g = <-.5 .5>|rho = <2 5>>, k1 = <-1 1>, {_FACES}",
    "bend without l": f"x: <sbend|rbend>, angle = <.1 .5>, <g = <.3 .9>|rho = <2 5>>, ref_tilt = <-2 2>, {_FACES}",
    "bend's fringe": f"x: sbend, l = <.3 1>, angle = <-.5 .5>, {_FACES}, "
    "<fintx = .2|hgapx = .01|fringe_at = exit_end>, "
    "fringe_type = <full|linear_edge|hard_edge_only|none|basic_bend>",
    "bend by field": f"x: <sbend|rbend>, l = <.3 1>, b_field = <-.05 .05>, {_FACES}<|, b1_gradient = <-.1 .1>>",
    "bend by field and angle": "x: sbend, b_field = <.02 .05>, angle = <.1 .3> * charge_of(parameter[particle])",
    "pole face": f"f: sbend, rho = <1 3>, {_FACES}\nb: sbend, l = .3, angle = .2\nx: line = (f, b)",
    "bend set by overlay": f"x: <sbend|rbend>, l = <.3 1>, <angle = .2|g = .1|k1 = .1>, {_FACES}\n"
    "o: overlay = {x[<g|angle|l|e1|hgap|fint>]: v}, var = {v}, v = <.1 .4>",
    "bend set later": f"x: <sbend|rbend>, l = <.3 1>, <angle = .2|rho = 3>, {_FACES}{_LATER}"
    "x[<g|angle|e1|e2|fint|k1>] = <.1 .4>\n<x[l] = .2|q[k1] = x[<angle|g|l|e1>]>",
    "field set later": f"x: quad, l = .3, <k1 = 1|b1_gradient = .1>{_LATER}x[<k1|b1_gradient>] = <-.3 .3>",
    "overlays": f"x: quad, {_QUAD}\no: overlay = {{x[k1]: a^2 - b, q[k1]: <-2 2>}}, var = {{a, b}}, b = <-1 1>, "
    "is_on = <T|T|F>\np: overlay = {o[a]: 2 * v, x[k1]: v}, var = {v}\np[v] = <-1 1>",
    "overlay on a field": "x: quad, l = .2\no: overlay = {x[b1_gradient]: v}, var = {v}, v = <-.3 .3>",
    "older overlay": f"x: quad, {_QUAD}\no: overlay = {{x<|:2|/2>}}, k1< = .7|>",
    "group": f"x: quad, {_QUAD}\ng: group = {{x[k1]: 1 + a^2, q[k1]: <-1 1>}}, var = {{a}}<|, a = .5>"
    f"<|{_LATER}g[a] = <-1 1>|{_LATER}g[a] = 1\nx[k1] = 2\ng[a] = -.5>",
    "settings": f"qa: quad, {_QUAD}\nqb: qa\nqd: drift, l = 1\nb: rbend, l = 1, g = .1\nx: line = (qa, qd, b, qb, qa)"
    f"<\n|{_LATER}><quadrupole|quad::q%|q*|*|sbend::*|rbend::*>[k1] = <-1 1>",
    "occurrence": f"a: quad, {_QUAD}\nx: line = (a, d, a, d, a){_LATER}a##<1|2|3>[k1] = <-1 1>\na[<l|tilt>] = .2",
    "arguments": f"a: quad, {_QUAD}\nb: sbend, l = .4, g = .3, e1 = .2\nin(u): line = (u, d)\n"
    "cell(u, v): line = (in(v), u, q)\nx: line = (<|2*|->cell(a, b), cell(b, a))",
    "superimposed": f"w: <drift|pipe|monitor>, l = 3\nm: marker\nh: line = (w, m, d)\nx: line = (<|->h)\n"
    f"a: quad, {_QUAD}, superimpose, ref = w, offset = <.5 .6>, ref_origin = <beginning|center>, "
    "ele_origin = <beginning|center|end>\nb: sbend, l = .3, g = .4, superimpose, ref = <m|w, ref_origin = end>",
    "superimposed on another": f"x: drift, l = 4\na: quad, {_QUAD}\nsuperimpose, element = a, ref = x\n"
    "b: solenoid, l = .3, ks = 1, superimpose, <ref = a, offset = <.5 1>|offset = <1 2>|ref = end, offset = -2>",
    "superimposed lens": f"a: quad, {_QUAD}\nt: taylor, tt12 = 1\nx: line = (a, t, d)\n"
    "m: multipole, k1l = .5, superimpose, ref = <a|t>, ref_origin = <beginning|center|end>",
    "superimposed on passes": "w: pipe, l = 2\nl: line[multipass] = (w, d)\nm: marker\nx: line = (m, l, q, l)\n"
    f"a: quad, {_QUAD}, superimpose, ref = <w|m>, offset = <.3 .7>",
    "superimposed across the end": f"m: marker\nx: line = (q, d, m)\nring: line = (d, x)\nuse, ring\n"
    f"a: <sbend, {_FACES}"
    ", g = .3|quad, k1 = 2|solenoid, ks = 1>, l = .4, superimpose, <ref = m|ref = beginning>, offset = <-.1 .1>",
    "another start": f"x: sbend, l = .5, g = .3, e1 = <0 .3>{_LATER}start_branch_at <x|q>",
    "taylor": "x: taylor, l = <0|2>, tt12 = <0 2>, tt34 = <0 2>, tt56 = <-1 1>, "
    "<tilt = .3, taylor_map_includes_offsets = <T|F>|is_on = F|tt116 = 1>",
    "match": "x: match, l = <0|1>, beta_a0 = <1 5>, beta_a1 = <1 5>, beta_b0 = 2, beta_b1 = 3, alpha_a0 = <-1 1>, "
    "dphi_a = <0 6>, dphi_b = 1, <alpha_b1 = 1|eta_x1 = .2, etap_x0 = .1|delta_time = 1e-11|matrix = identity>",
    "patch": "x: patch, z_offset = <0 1>, <tilt = <-1 1>|t_offset = <-1e-10 1e-10>>",
    "idle types": "x: <kicker|hkicker|sextupole|elseparator|crab_cavity|rcollimator|floor_shift|instrument>, l = <0 1>",
    "other species": "parameter[default_tracking_species] = anti_ref_particle\n"
    "x: <quad, l = .2, k1 = 2|quad, l = .2, b1_gradient = .2|multipole, k1l = .4>",
    "lcavity": f"x: {_LINAC}, <voltage = <2e6 9e6>|gradient = <2e6 9e6>>, <n_cell = <1|2|5>|phi0_err = .01|l = 1>",
    "lcavity's focusing": f"x: {_LINAC}, voltage = <2e6 9e6>, cavity_type = <standing_wave|traveling_wave>, "
    "<fringe_at = <entrance_end|exit_end|no_end>|fringe_type = none|n_cell = 0|field_autoscale = .9>",
    "lcavity set later": f"x: {_LINAC}, voltage = 4e6{_LATER}x[<l] = 1.2|voltage] = 6e6|gradient] = 3e6>",
    "lcavity after a shift in time": f"parameter[absolute_time_tracking] = <T|F>\nc: {_LINAC}, voltage = 4e6\n"
    "p: <patch, t_offset|match, delta_time> = <-4e-11 4e-11>\nx: line = (p, c)",
    "phi0_multipass": f"parameter[absolute_time_tracking] = <T|F>\nx: {_LINAC}, voltage = 4e6, phi0_multipass = .05",
    "field after a cavity": f"c: {_LINAC}, voltage = 9e6\nb: sbend, l = .5, b_field = .05\nx: line = (c, b)",
    "rfcavity": "x: rfcavity, l = <0|.3>, voltage = <1e4 1e5>, rf_frequency = 5e8, phi0 = <-.5 .5>",
}
_BMAD_FRAME = """no_digested
parameter[geometry] = open
parameter[particle] = <electron|positron>
parameter[p0c] = <3e7 6e7>
beginning[beta_a] = 1; beginning[beta_b] = 1
d: drift, l = .7
q: quadrupole, l = .2, k1 = 1.5
whole: line = (d, x, d, q)
use, whole
"""

_BEND = "L=<.3 1>, ANGLE=<-.5 .5>, K1=<-1 1>, E1=<-.3 .3>, E2=<-.3 .3>, HGAP=<0 .05>"
_RF = "L=<.3 1.4>, VOLT=<2e6 9e6>, PHASE=<60 120>, FREQ=1.3e9, CHANGE_P0=1"
ELEGANT = {
    "quadrupole": "X: <QUAD|KQUAD|QUADRUPOLE>, L=<.1 .4>, K1=<-4 4>, <TILT=<-1 1>|FSE=<-.1 .1>|GROUP=A>",
    "pole tip": "X: KQUAD, L=<.1 .4>, B=<-.01 .01>, BORE=.02",
    "windings": "X: <SEXT|KSEXT>, L=.3, K2=3, <K1|J1>=<-1 1>, <FSE=.1|TILT=.2>",
    "multipole": "X: MULT, L=<0|.3>, KNL=<-1 1>, N_SLICES=40, <TILT=.3|FACTOR=.5|ORDER=2>",
    "solenoid": "X: SOLE, L=<.2 .6>, <KS=<-2 2>|B=<-.2 .2>>",
    "bend": f"X: <SBEN|RBEN|CSBEND|CSRCSBEND|KSBEND>, {_BEND}, <FINT=<0 .7>|TILT=<-2 2>|EDGE1_EFFECTS=0|EDGE_ORDER=2>",
    "bend's edges": f"X: CSBEND, {_BEND}, <FINT1=.2|FINT2=.3|EDGE1_EFFECTS=<2|3|4>|EDGE2EFFECTS=<0|2|3|4>>",
    "bend's gradient": f"X: <SBEN|CSBEND>, {_BEND}, <FSE_QUADRUPOLE=.1|USE_BN=1, B1=<-2 2>|USEBN=0, B1=2>",
    "split bend": f"B: <SBEN|RBEN|CSBEND|CSRCSBEND>, {_BEND}\nM: <MARK|WATCH|LSCDRIFT|MONI|DRIF>\n"
    "H: LINE=(<2*B|B, M, B|B, M, M, B, B>)\nX: LINE=(<H|-H|H, -H>)",
    "missing comma": 'X: QUAD, L=<.1 .4>, <K1=2 TILT=.3|TILT=.3 K1=2|K1=2d-1|K1=3*2|K1="2" TILT=1>',
    "calculator": '% <1 2> sto a\n% 3 sto A\nX: QUAD, L="a .1 mult", K1=<A|"a"|a|"A chs">',
    "rotation": "X: ROTATE, TILT=<-2 2><|, EXCLUDE_OPTICS=1>",
    "matrix": "X: EMATRIX, L=1, C5=1, R11=1, R12=<0 2>, R22=1, R33=1, R44=1, R55=1, R56=<-1 1>, R66=1<|, TILT=.3>",
    "wiggler": "X: <WIGGLER, L=1, POLES=40, <K=1|B=.1>|CWIGGLER, L=1, PERIODS=20, <BMAX|B_MAX>=.1, SINUSOIDAL=1>",
    "idle types": "X: <HKICK|KICKER|EHKICK|MONI|CSRDRIFT|LSCDRIFT|SCRAPER|RCOL|KOCT|RFDF|RFCA>, L=<0 1>",
    "cavity": f"X: <RFCA|RFCW, CELL_LENGTH=.1>, {_RF}, END1_FOCUS=<0|1>, END2FOCUS=<0|1>"
    '<|, BODY_FOCUS_MODEL=SRS|, BODY_FOCUS_MODEL="none">',
    "cavity in kicks": f"X: RFCA, {_RF}, END1_FOCUS=1, END2_FOCUS=1, N_KICKS=<1|2|10>",
}
_ELEGANT_FRAME = "\nD: DRIF, L=.7\nQ: QUAD, L=.2, K1=1.5\nWHOLE: LINE=(D, X, D, Q)\n"
ELEGANT_MOMENTUM = 4e7  # eV/c


def filled_in(form, chance):
    def one(match):
        if "|" in match[1]:
            return chance.choice(match[1].split("|"))
        return f"{chance.uniform(*map(float, match[1].split())):.4g}"

    while "<" in form:
        form = re.sub(r"<([^<>]*)>", one, form)
    return form


def lattice_of(suffix, form):
    """The text of a file, around a form that has been filled in."""
    return _BMAD_FRAME + form if suffix == "bmad" else form + _ELEGANT_FRAME


def answers(count, seed):
    """Forms that the program itself refuses are drawn again."""
    with tempfile.TemporaryDirectory() as folder:
        for suffix, forms in (("bmad", BMAD), ("lte", ELEGANT)):
            path = Path(folder) / f"small.{suffix}"
            for name, form in forms.items():
                chance = random.Random(f"{seed} {name}")
                found = 0
                for _ in range(3 * count):
                    path.write_text(filled_in(lattice_of(suffix, form), chance) + "\n")
                    try:
                        answer = ask_bmad(path) if suffix == "bmad" else ask_elegant(path, ELEGANT_MOMENTUM)
                    except ProgramRefused:
                        continue
                    del answer["along"]
                    answer["matrix"] = [[float(f"{entry:.9g}") for entry in row] for row in answer["matrix"]]
                    yield {"form": name, "file": path.name, "text": path.read_text(), **answer}
                    if (found := found + 1) == count:
                        break


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 4
    rows = [json.dumps(answer) for answer in answers(count, seed=sys.argv[2] if sys.argv[2:] else 0)]
    RECORDED.write_text("[\n" + ",\n".join(rows) + "\n]\n")
