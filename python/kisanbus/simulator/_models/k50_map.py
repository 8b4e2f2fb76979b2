"""The K50's D-registers that hold a number, with the manual's limits and factory settings."""

from typing import Literal, NamedTuple


class Parameter(NamedTuple):
    """`decimals` is "eu" for a value in process units, whose decimal point follows the input.

    Named limits follow the input too: its range, from 0 to its span, or within its span of 0.
    """

    address: int
    decimals: int | Literal["eu"]
    default: float = 0
    limits: tuple[float, float] | Literal["range", "span", "signed span"] | None = None


_SWITCH = (0, 1)
_PERCENT = (-5, 105)

# Those with no limits are read-only.
PARAMETERS = {
    "mv": Parameter(5, 1),
    "h_out": Parameter(6, 1),
    "c_out": Parameter(7, 1),
    "pid_no": Parameter(8, 0, 1),
    "alm_sts": Parameter(9, 0),
    "heater_current": Parameter(14, 1),
    "ade_sts": Parameter(16, 0),
    "err_sts": Parameter(17, 0),
    "mod_sts": Parameter(18, 0),
    "peak_hold": Parameter(27, "eu"),
    "keep_time": Parameter(28, 0),
    "heater_days": Parameter(30, 0),
    "heater_minutes": Parameter(31, 0),
    "sys": Parameter(37, 0, 5010),
    "zone": Parameter(102, 0, 0, _SWITCH),
    "fast": Parameter(103, 0, 0, _SWITCH),
    "arw": Parameter(104, 1, 49.9, (49.9, 200)),
    "dis": Parameter(106, 0, 0, (0, 4)),
    "up_rt": Parameter(108, "eu", 0, "span"),
    "dn_rt": Parameter(109, "eu", 0, "span"),
    "rt_mu": Parameter(110, 0, 0, _SWITCH),
    "al_rst": Parameter(117, 0, 0, _SWITCH),
    "run_stop": Parameter(118, 0, 0, _SWITCH),
    "auto_man": Parameter(119, 0, 0, _SWITCH),
    "m_mv": Parameter(120, 1, 0, (0, 100)),
    "hi_lo": Parameter(124, 0, 0, _SWITCH),
    "rs_md": Parameter(125, 0, 0, _SWITCH),
    "hold": Parameter(126, 0, 0, _SWITCH),
    "svno": Parameter(300, 0, 1, (1, 3)),
    **{f"sv{n}": Parameter(300 + n, "eu", 20 + 10 * n, "range") for n in (1, 2, 3)},
    "atm": Parameter(305, 0, 0, _SWITCH),
    "at": Parameter(306, 0, 0, (0, 4)),
    "stb_c": Parameter(307, 0, 1, (1, 10)),
    **{
        f"{name}{group}": Parameter(300 + 10 * group + place, decimals, default, limits)
        for group in (1, 2, 3)
        for place, (name, decimals, default, limits) in enumerate(
            (
                ("p", 1, 20, (0.0, 999.9)),
                ("i", 0, 240, (0, 6000)),
                ("d", 0, 60, (0, 6000)),
                ("mr", 1, 50, _PERCENT),
                ("pc", 1, 20, (0, 999.9)),
                ("ic", 0, 240, (0, 6000)),
                ("dc", 0, 60, (0, 6000)),
                ("db", 1, 0, (-100, 50)),
            )
        )
    },
    **{f"rp{n}": Parameter(308 + 10 * n, "eu", 999.9, "range") for n in (1, 2)},
    "hba1": Parameter(400, 1, 0, (0, 38)),
    "h1db": Parameter(401, 1, 0.1, (0, 20)),
    "hbs": Parameter(402, 0, 20, (0, 100)),
    "h_adj": Parameter(403, 1, 0, (-10, 10)),
    "h_hld": Parameter(404, 0, 1, _SWITCH),
    "h_ext": Parameter(405, 0, 0, _SWITCH),
    "hoc": Parameter(406, 1, 0, (0, 38)),
    "a1ty": Parameter(410, 0, 3, (0, 22)),
    **{f"a{n}ty": Parameter(409 + n, 0, 0, (0, 20)) for n in (2, 3)},
    **{f"a{n}db": Parameter(412 + n, "eu", 1, "span") for n in (1, 2, 3)},
    **{f"al{n}": Parameter(415 + n, "eu", 999.9 * (n == 1), "signed span") for n in (1, 2, 3)},
    **{f"a{n}pn": Parameter(418 + n, 0, n, (0, 3)) for n in (1, 2, 3)},
    **{f"a{n}dy": Parameter(421 + n, 0, 0, (0, 240)) for n in (1, 2, 3)},
    "ret": Parameter(500, 0, 0, (0, 3)),
    "ret_h": Parameter(501, "eu", 999.9, "range"),
    "ret_l": Parameter(502, "eu", -199.9, "range"),
    "ret_d": Parameter(503, 1, 1, (0, 100)),
    "parity": Parameter(512, 0, 0, (0, 2)),
    "stop_bits": Parameter(513, 0, 0, _SWITCH),
    "data_bits": Parameter(514, 0, 1, _SWITCH),
    "rspn": Parameter(516, 0, 1, (0, 10)),
    "out": Parameter(600, 0, 1, (0, 3)),
    "o_act": Parameter(601, 0, 0, (0, 2)),
    "ct": Parameter(602, 0, 2, (1, 1000)),
    "ctc": Parameter(603, 0, 2, (1, 1000)),
    "hys": Parameter(604, "eu", 2, "span"),
    "po": Parameter(605, 1, 0, _PERCENT),
    "poc": Parameter(606, 1, 0, (0, 105)),
    "ol_h": Parameter(607, 1, 100, _PERCENT),
    "ol_l": Parameter(608, 1, 0, _PERCENT),
    # The factory's type 1 has no decimal, which would make values differ between the protocols.
    "inp": Parameter(610, 0, 2, (1, 33)),
    "temp_unit": Parameter(611, 0, 0, _SWITCH),
    "fr_h": Parameter(612, "eu", 999.9, "range"),
    "fr_l": Parameter(613, "eu", -199.9, "range"),
    "dp_p": Parameter(614, 0, 1, (0, 3)),
    "sl_h": Parameter(615, "eu", 100, (-1999, 9999)),
    "sl_l": Parameter(616, "eu", 0, (-1999, 9999)),
    "filt": Parameter(617, 0, 0, (0, 120)),
    "bias": Parameter(618, "eu", 0, "signed span"),
    "b_out": Parameter(619, 0, 1, (0, 2)),
    **{f"bs_p{n}": Parameter(620 + n + 5 * (n > 3), "eu", 999.9, "range") for n in range(1, 7)},
    **{f"bs{n}": Parameter(624 + n + 3 * (n > 4), "eu", 0, "signed span") for n in range(8)},
}

# By input type: its range, and its decimals. From 30 on it is a voltage that the user scales.
INPUTS = {
    1: (-200, 1370, 0),
    **dict.fromkeys((2, 3, 4, 14), (-199.9, 999.9, 1)),
    **dict.fromkeys((5, 11), (-199.9, 400, 1)),
    **dict.fromkeys((6, 8), (0, 1700, 0)),
    7: (400, 1800, 0),
    9: (-199.9, 900, 1),
    10: (-200, 1300, 0),
    12: (0, 2300, 0),
    13: (0, 2400, 0),
    **dict.fromkeys((15, 16), (-200, 1000, 0)),
    17: (-200, 900, 0),
    18: (-90, 1370, 0),
    19: (-90, 999.9, 1),
    20: (-199.9, 500, 1),
    21: (-199.9, 640, 1),
    22: (-200, 500, 0),
    23: (-200, 640, 0),
    30: (1, 5, 3),
    32: (-10, 20, 2),
    33: (0, 100, 1),
}

# A flag's register and bit.
FLAGS = {
    **{f"alarm{n}": ("alm_sts", n - 1) for n in (1, 2, 3)},
    "over_current": ("alm_sts", 4),
    "burnout": ("err_sts", 0),
    "rjc_error": ("err_sts", 1),
    "over_range": ("err_sts", 2),
    "under_range": ("err_sts", 3),
    "tuning_error": ("err_sts", 8),
    "exceeded": ("mod_sts", 4),
    "limit_out": ("mod_sts", 5),
    "out1": ("mod_sts", 6),
    "out2": ("mod_sts", 7),
}
