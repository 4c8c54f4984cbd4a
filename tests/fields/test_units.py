import random

from streamst.fields.names import same_units

SPELLINGS = [
    ["W m-2", "W/m²", "W m⁻²", "W/m^2", "W m**-2", "Wm-2", "watts per square metre", "J m-2 s-1", "W·m^{-2}"],
    ["Pa", "pascal", "Pascals", "N/m2"],
    ["hPa", "hectopascals", "mb", "millibar", "100 Pa", "HPA"],
    ["mm/day", "mm per day", "mm d-1", "millimetres/day", "mm.day-1", "mm/24h", "mm_per_day"],
    ["kg m-2 s-1", "kg/m2/s", "kg/(m2 s)", "kg m**-2 s**-1"],
    ["m/s", "ms-1", "meters per second"],
    ["degC", "°C", "℃", "degrees Celsius", "deg. C", "C", "degree_Celsius"],
    ["K", "degK", "Kelvin", "degrees_K"],
    ["µg/m³", "ug m-3", "micrograms per cubic meter"],
    ["%", "percent", "per cent"],
    ["1e-3", "0.001", "10^-3"],
    ["in", "inches"],
    *([each] for each in ["mm", "m", "Mm", "0.1 mm", "kg m-2", "mm/h", "mm/month", "degF", "mW m-2", "MW m-2"]),
    *([each] for each in ["kg/kg", "g/kg", "mol/mol", "1", "(0 - 1)", "kPa", "km/h", "knots", "W m2", "psu", "J m-2"]),
]


def test_units_are_the_same_just_when_they_spell_one_unit():
    kinds = {text: kind for kind, texts in enumerate(SPELLINGS) for text in texts}
    assert [(a, b) for a in kinds for b in kinds if same_units(a, b) != (kinds[a] == kinds[b])] == []


def test_any_text_can_be_compared():
    generator = random.Random(0)
    pieces = [*"()/^-.*09e ²°", "**", "per ", "milli", "m", "kg", "W", "s", "1e99", "(" * 90]
    for _ in range(2000):
        text = "".join(generator.choices(pieces, k=generator.randrange(12)))
        assert not same_units(text, "furlong")
