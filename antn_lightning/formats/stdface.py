"""Spin models in the Standard mode input of HPhi and mVMC, such as StdFace.def or stan.in.

H = sum S_i^a J^ab S_j^b - h Sz - Gamma Sx - Gamma_y Sy + D (Sz)^2, on a periodic cluster.
"""

import itertools
import math
import re
from pathlib import PurePath
from typing import Any, NamedTuple, NoReturn

import numpy as np

from antn_lightning.errors import InputError
from antn_lightning.formats.stdface_lattices import CHAIN, LADDER, LATTICES, StdLattice, own_cell
from antn_lightning.formats.text import plain
from antn_lightning.limits import MAX_SITES
from antn_lightning.progress import log

_MAX_WHOLE = 9999
_TYPOGRAPHY = str.maketrans(dict(zip("‘’′″“”", ["'", "'", "'", "''", '"', '"'], strict=True)))
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # as Japanese input gives
_COMPONENTS = {"x": (0, 0), "y": (1, 1), "z": (2, 2)} | {
    "xyz"[a] + "xyz"[b]: (a, b) for a, b in itertools.permutations(range(3), 2)
}
_FIELDS = {"hx": "Gamma", "hy": "Gamma_y", "hz": "h", "anisotropy": "D"}
_USE_GC = "does not conserve Sz, as model = Spin requires. Use model = SpinGC, without 2Sz."

# These steer a solver or its output, or give the lengths in its drawing of the lattice.
_IGNORED = (
    "lanczos(_max|eps|target)|initial_iv|initialvectype|nvec|restart|eigenvecio|outputmode"
    "|largevalue|numave|expecinterval|ngpu|scalapack|c(data|para)filehead|rndseed|complextype"
    "|([wlh]|a[012][wlh])sub|nvmc(calmode|sample|interval|warmup)|ndata(idxstart|qtysmp)"
    "|nsroptitr(step|smp)|dsropt(redcut|stadel|stepdt)|nlanczosmode|nmptrans|nspgaussleg"
    "|nsplitsize|nstore|nsrcg|a|[wlh]length|[wl][xyz]"
)
_ZERO = r"[+-]?(0+\.?0*|\.0+)"
_SPECTRA = "calcspec|spectrum(type|q[wlh])|nomega|omega(min|max|org|im)|outputexcitedvec"
_NO_AXIS = "does not apply to this lattice, whose size is set by {sides}. Remove it."
# The keys that are left over, the values with which they change nothing, and why others fail.
_REFUSED = [
    (
        "method",
        "lanczos|cg|fulldiag|alldiag|direct",
        "is not a ground-state method, and finite temperature and time evolution are not "
        "computed. Remove it to find the ground state.",
    ),
    ("exct", "1", "asks for excited states. Remove it, and use the spectrum command."),
    (
        "nspstot",
        _ZERO,
        "projects on a total spin. Remove it, and set 2Sz to twice that spin. With Heisenberg "
        "bonds, --model.ansatz.total_spin then fixes it.",
    ),
    ("hamio", "none|out", "takes the Hamiltonian from another file. Remove it to use this one."),
    ("flgtemp", _ZERO, "asks for finite temperature. Remove it to find the ground state."),
    (_SPECTRA, "none", "is for dynamical spectra. Remove it to find the ground state."),
    (
        "dt|tshift|tdump|freq|pumptype|uquench|vecpot[wlh]|expandcoef",
        None,
        "is for time evolution. Remove it to find the ground state.",
    ),
    ("[tv][012]?'{0,2}|u|mu|nelec|ncond", _ZERO, "is for electrons, not spins. Remove it."),
    (
        "phase[012]",
        _ZERO,
        "is a boundary phase, which is not supported. Remove it: HPhi and mVMC apply it to "
        "hopping, so the spin Hamiltonian stays the same.",
    ),
    (
        "j[012]?'{0,2}[xyz]{0,2}",
        _ZERO,
        "is not a coupling of this lattice. Use {couplings}, alone or followed by x, y, z, xy and "
        "so on.",
    ),
    ("h[xyz]", None, "is part of a third cell vector. For a field, use Gamma, Gamma_y or h."),
    ("w|height|a2h", "1", _NO_AXIS),
    ("a[01]h|a2[wl]", _ZERO, _NO_AXIS),
    ("a[01][wl]", None, _NO_AXIS),
    (".*", None, "is not a known key of a spin model. Check its spelling, or remove it."),
]


class _Line(NamedTuple):
    number: int
    key: str
    value: str

    @property
    def word(self) -> str:
        return re.sub(r"[\s-]", "", self.value).lower()


class _File:
    """The lines of a file by key, in any case, and which keys have been looked up."""

    def __init__(self, text: str, source: str) -> None:
        self.source, self.lines, self.used = source, dict[str, _Line](), set[str]()
        for number, whole in enumerate(_tidy(text).splitlines(), 1):
            content = re.split("//|#", whole)[0].strip(" \t;")
            if not content:
                continue
            key, _, value = (part.strip() for part in content.partition("="))
            line = _Line(number, re.sub(r'^"(.*)"$|[\s:]', r"\1", key), value.strip(" \t\"'"))
            if not line.key or not line.value or "=" in value:
                raise InputError(
                    f"{source}, line {number}: {content[:60]!r} is not key = value. Give one "
                    "setting on each line, and begin a comment with //."
                )
            if (first := self.lines.setdefault(line.key.lower(), line)) is not line:
                self.refuse(line, f"repeats the key of line {first.number}. Keep one.")

    def refuse(self, line: _Line, why: str) -> NoReturn:
        where = f"{self.source}, line {line.number}"
        raise InputError(f"{where}: {line.key[:40]} = {line.value[:40]} {why}")

    def get(self, key: str) -> _Line | None:
        self.used.add(key.lower())
        return self.lines.get(key.lower())

    def need(self, key: str, example: str) -> _Line:
        if (line := self.get(key)) is None:
            raise InputError(f"{self.source} has no {key}. Add a line such as {key} = {example}.")
        return line

    def real(self, key: str) -> float:
        if (line := self.get(key)) is None:
            return 0.0
        found = re.fullmatch(r"([+-]?) *((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)", line.value, re.I)
        if not found or not math.isfinite(value := float(found[1] + found[2])):
            self.refuse(line, "is not a finite number. Write it as 0.5 or 5e-1.")
        return value

    def whole(self, key: str, default: int, low: int = -_MAX_WHOLE) -> int:
        if (line := self.get(key)) is None:
            return default
        found = re.fullmatch(r"([+-]?) *(\d{1,9})(\.0*)?", line.value)
        if not found or not low <= (value := int(found[1] + found[2])) <= _MAX_WHOLE:
            self.refuse(line, f"is not allowed. Use a whole number from {low} to {_MAX_WHOLE}.")
        return value


def is_stdface(name: str, text: str) -> bool:
    """Tell a Standard mode file from a config, by its name or else by a `model =` or the like."""
    path = PurePath(name.lower())
    if path.suffix in (".yaml", ".yml", ".json"):
        return False
    has_key = re.search(r'^[ \t"]*(model|lattice)[ \t"]*=', _tidy(text), re.I | re.M)
    return path.name in ("stdface.def", "stan.in") or has_key is not None


def read_stdface(text: str, source: str) -> dict[str, Any]:
    """Return the settings `hamiltonian` and `ansatz.total_sz`. Messages name the file `source`."""
    file = _File(text, source)
    model, name = file.need("model", "Spin"), file.need("lattice", "chain")
    if model.word not in ("spin", "spingc", "spingccma", "spingcboost"):
        file.refuse(model, "is not a spin model. Use Spin or SpinGC.")
    if (lattice := LATTICES.get(name.word.removesuffix("lattice"))) is None:
        file.refuse(
            name,
            "is not supported. Use chain, ladder, square, triangular, honeycomb, kagome, cubic, "
            "fcc or pyrochlore.",
        )
    conserves_sz = model.word == "spin"
    periods, n_sites = _cluster(file, lattice)
    twice_spin = file.whole("2S", 1, low=1)
    hamiltonian = {
        "kind": "exchange",
        "units": "spin",
        "spin": twice_spin / 2,
        "lattice": _lattice_settings(lattice, periods),
        "exchange": _exchange(file, lattice, periods, conserves_sz),
        **{setting: file.real(key) for setting, key in _FIELDS.items()},
    }
    for key in ("gamma", "gamma_y"):
        if conserves_sz and file.real(key):
            file.refuse(file.lines[key], _USE_GC)
    total_sz = _total_sz(file, conserves_sz, twice_spin * n_sites)
    _check_other_keys(file, lattice)
    return {"hamiltonian": hamiltonian, "ansatz": {"total_sz": total_sz}}


def _tidy(text: str) -> str:
    return plain(text).replace("\ufeff", "").translate(_TYPOGRAPHY).translate(_FULL_WIDTH)


def _cluster(file: _File, lattice: StdLattice) -> tuple[np.ndarray, int]:
    """Return the periods, as rows in cells along W, L and Height, and the number of sites."""
    axes = range(len(lattice.sides))
    tilts = [[f"a{row}{'WLH'[axis]}" for axis in axes] for row in axes]
    if lattice is CHAIN or lattice is LADDER:
        sides, tilted = [file.need(key, "4") for key in lattice.sides], []
    else:
        sides = [line for key in lattice.sides if (line := file.get(key))]
        tilted = [line for row in tilts for key in row if (line := file.get(key))]
    if sides and tilted:
        file.refuse(tilted[0], f"and {sides[0].key} both set the size. Keep one kind of key.")
    if tilted:
        periods = np.array([[file.whole(tilts[r][c], int(r == c)) for c in axes] for r in axes])
    else:
        sides = sides or [file.need("L", "4")]
        periods = np.diag([file.whole(key, 1, low=1) for key in lattice.sides])
    n_sites = abs(round(np.linalg.det(periods))) * lattice.sites
    if not 1 <= n_sites <= MAX_SITES:
        way_out = f"Use at most {MAX_SITES:,}." if n_sites else "Give independent vectors."
        file.refuse((sides or tilted)[0], f"is part of a cluster of {n_sites:,} sites. {way_out}")
    return periods, n_sites


def _lattice_settings(lattice: StdLattice, periods: np.ndarray) -> dict[str, Any]:
    """Return arguments of `Lattice`. Its last axis is fastest, as W is, so the axes reverse."""
    periods = periods[::-1, ::-1]
    shape = periods.diagonal().tolist()
    settings: dict[str, Any] = {"geometry": lattice.geometry, "cell": None, "supercell": None}
    is_tilted = min(shape) < 1 or not np.array_equal(periods, np.diag(shape))
    # The named square lattice loses a cell vector when it has one row or column.
    is_thin = lattice.geometry == "square" and 1 in shape and not is_tilted
    if lattice.geometry == "custom" or is_thin:
        settings |= {"geometry": "custom", "cell": own_cell(lattice)}
    if is_tilted:
        return settings | {"supercell": periods.tolist()}
    boundary = ["periodic", "open"] if lattice is LADDER else "periodic"
    return settings | {"shape": shape[0] if lattice is CHAIN else shape, "boundary": boundary}


def _exchange(
    file: _File, lattice: StdLattice, periods: np.ndarray, conserves_sz: bool
) -> list[dict[str, Any]]:
    entries = []
    for name, bonds in lattice.bonds.items():
        matrix, lines = _coupling(file, name, lattice.shorthand.get(name, name))
        if not matrix.any():
            continue
        if conserves_sz:
            _require_axial(file, matrix, lines)
        for a, b, *step in bonds:
            if lattice is LADDER and step[0] >= periods[0, 0]:  # One leg has no rungs.
                continue
            windings = np.linalg.solve(periods.T, step).round()
            if a == b and np.array_equal(windings @ periods, step):
                file.refuse(
                    next(line for index, line in lines.items() if matrix[index]),
                    f"couples a site to itself in so small a cluster, by the bond {name}. Use a "
                    "larger cluster, or give the other bonds' couplings one by one.",
                )
            entries.append({"sites": [a, b], "cell": step[::-1], "J": _shortest(matrix)})
    return entries


def _coupling(
    file: _File, name: str, shorthand: str
) -> tuple[np.ndarray, dict[tuple[int, int], _Line]]:
    """Return a bond's matrix, and the line of each element. Only one way may be used to set it."""
    ways = []
    for prefix in dict.fromkeys([shorthand, name]):
        if line := file.get(prefix):
            ways.append({(k, k): line for k in range(3)})
        if parts := {
            at: line for end, at in _COMPONENTS.items() if (line := file.get(prefix + end))
        }:
            ways.append(parts)
    if len(ways) > 1:
        first, second = sorted(min(way.values()) for way in ways)[:2]
        file.refuse(second, f"and {first.key} on line {first.number} both set {name}. Keep one.")
    matrix, lines = np.zeros((3, 3)), ways[0] if ways else {}
    for index, line in lines.items():
        matrix[index] = file.real(line.key)
    return matrix, lines


def _require_axial(file: _File, matrix: np.ndarray, lines: dict[tuple[int, int], _Line]) -> None:
    """Refuse a matrix that a quarter turn about z changes, since it then changes Sz."""
    turn = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    is_changed = turn @ matrix @ turn.T != matrix
    for index, line in lines.items():
        if is_changed[index] and matrix[index]:
            file.refuse(line, _USE_GC)


def _shortest(matrix: np.ndarray) -> Any:
    diagonal = matrix.diagonal().tolist()
    if not np.array_equal(matrix, np.diag(diagonal)):
        return matrix.tolist()
    return diagonal[0] if len(set(diagonal)) == 1 else diagonal


def _total_sz(file: _File, conserves_sz: bool, most: int) -> float | None:
    if not conserves_sz:
        if line := file.get("2Sz"):
            file.refuse(line, "fixes Sz, which this model leaves free. Remove it, or use Spin.")
        return None
    line, twice = file.need("2Sz", str(most % 2)), file.whole("2Sz", 0)
    if abs(twice) > most or (twice - most) % 2:
        parity = "odd" if most % 2 else "even"
        file.refuse(line, f"is impossible here. Use an {parity} number from {-most} to {most}.")
    return twice / 2


def _check_other_keys(file: _File, lattice: StdLattice) -> None:
    """Refuse the keys that would change what is computed, and log the rest."""
    others = {key: line for key, line in file.lines.items() if key not in file.used}
    ignored = _IGNORED + ("|h[xyz]" if len(lattice.sides) == 3 else "")
    couplings = ", ".join(dict.fromkeys([*lattice.shorthand.values(), *lattice.bonds]))
    for key, line in others.items():
        if re.fullmatch(ignored, key):
            continue
        harmless, why = next(rule[1:] for rule in _REFUSED if re.fullmatch(rule[0], key))
        if harmless is None or not re.fullmatch(harmless, line.value.replace(" ", ""), re.I):
            file.refuse(line, why.format(couplings=couplings, sides=", ".join(lattice.sides)))
    if others:
        keys = ", ".join(line.key for line in others.values())
        log.info(f"{file.source}: ignoring keys that do not change the model: {keys}.")
