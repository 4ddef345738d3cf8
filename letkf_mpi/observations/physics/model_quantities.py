"""The physical quantities of a model's fields: by profile, by attributes, or by usual names."""

import re

from letkf_mpi.cf import standard_names as cf
from letkf_mpi.cf.standard_names import canonical, usual_meaning
from letkf_mpi.cf.units import conversion, metres, pascals
from letkf_mpi.ensemble.layout import Layout, ModelQuantity

# Of which there may be several: at other heights, or the day's least and greatest.
_AMBIGUOUS = (cf.T, cf.TD, cf.R, cf.Q, cf.RH, *cf.WIND, *filter(cf.gas_in, cf.UNITS))
_OF_THE_GROUND = {"geopotential": "surface_geopotential", cf.Z: cf.GROUND}
TO_COMPASS = re.compile(r"(?i)(east|north)ward|earth[ -]relative|true (east|north)")
_ON_LEVELS = r"( (at|on|of|above) (?!.*(ground|surface|terrain|interface|edge)).*)?"
_HEIGHT = re.compile(rf"(?i)((geometric|geopotential) (height|altitude)|altitude){_ON_LEVELS}")
_PRESSURE = re.compile(
    rf"(?i)((air|full|total|layer|mid-?(layer|level|point)) )*pressure{_ON_LEVELS}"
)


def model_quantities(layout: Layout) -> list[ModelQuantity]:
    """The best source of each quantity first. Those that nothing identifies are left out."""
    listed = {name for held in layout.quantities for name in held.fields}
    own = [
        ModelQuantity(field.standard_name, (name,), field.units, bool(field.vertical))
        for name, field in layout.fields.items()
        if name not in listed and layout.outer(name) == name
    ]
    every = [*layout.quantities, *own]
    named = {name for held in every if held.standard_name for name in held.fields}
    found = (
        _in_its_frame(_identified(q, layout))
        for q in every
        if q.standard_name or q.fields[0] not in named
    )
    return [held for held in found if held.standard_name]


def is_plain(held: ModelQuantity) -> bool:
    """Whether it is one field just as that stands."""
    return len(held.fields) == 1 and (held.scale, held.offset) == (1, 0)


def choose(alike: list[ModelQuantity]) -> ModelQuantity | None:
    """One of some equally good sources of a quantity; None if nothing tells which is meant."""
    first, meaning = alike[0], alike[0].standard_name
    if len(alike) == 1 or first.layered or (meaning in cf.UNITS and meaning not in _AMBIGUOUS):
        return first
    usual = [held for held in alike if usual_meaning(held.fields[0])]
    return usual[0] if len(usual) == 1 else None


def _identified(held: ModelQuantity, layout: Layout) -> ModelQuantity:
    """With the name that the rules know it by."""
    name = held.fields[0]
    field = layout.fields.get(name)
    vertical = field.vertical if field else None
    if vertical and not vertical.pascals and not callable(vertical.levels):
        # An axis with one height, as of 2 m, gives no levels to choose among.
        held = held._replace(layered=len(vertical.levels) > 1 or vertical.down)
    meaning = canonical(held.standard_name)
    if not held.layered:
        usual = usual_meaning(name)
        # Terrain is never analysed, though the height of one pressure level may be.
        fixed = name not in layout.analysed
        if usual == cf.MDT or (not meaning and (fixed or usual != cf.GROUND)):
            held, meaning = held._replace(guessed=usual != meaning), usual
        if fixed and name.lower() in ("z", "zs"):
            meaning = _OF_THE_GROUND.get(meaning, meaning)
    elif not meaning and (usual := cf.ALOFT_FIELDS.get(name.lower(), "")):
        fits = held.units and conversion(held.units, cf.UNITS[usual])  # w may be in Pa/s
        return held._replace(standard_name=usual, guessed=True) if fits else held
    if meaning or not field or (vertical and vertical.down and not vertical.pascals):
        return held._replace(standard_name=meaning)
    if name.lower() in ("u", "v"):
        to_compass = TO_COMPASS.search(held.long_name)
        component = cf.WIND["uv".index(name.lower()) + 2 * bool(to_compass)]
        return held._replace(standard_name=component, guessed=True)
    return _described(held) if vertical and vertical.pascals else held


def _in_its_frame(held: ModelQuantity) -> ModelQuantity:
    """No one angle turns a component along tiles or edges to the compass, so no rule reads it."""
    along_grid = any(held.standard_name in vector[:2] for vector in cf.VECTORS)
    return held._replace(standard_name=cf.EDGE_VELOCITY) if held.on_edges and along_grid else held


def described_levels(layout: Layout, pressures: bool) -> list[ModelQuantity]:
    """Fields with no standard name, whose units and description are those of pressure or height."""
    name, words, size = (cf.P, _PRESSURE, pascals) if pressures else (cf.Z, _HEIGHT, metres)
    return [
        held._replace(standard_name=name, guessed=True)
        for held in layout.quantities
        if held.layered
        and not held.standard_name
        and size(held.units)
        and words.fullmatch(held.long_name.strip())
    ]


def _described(held: ModelQuantity) -> ModelQuantity:
    """Potential temperature, if the description of a field on pressure levels says so."""
    words = held.long_name.lower()
    if re.search(r"perturbation potential temperature.*theta ?- ?t0", words):  # WRF's wording
        return held._replace(standard_name=cf.THETA, offset=300.0, guessed=True)
    plain = re.fullmatch(r"(air |dry )?potential temperature", words)
    return held._replace(standard_name=cf.THETA, guessed=True) if plain else held
