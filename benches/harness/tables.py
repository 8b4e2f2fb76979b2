"""The results as Markdown, for the terminal and for docs/performance.md."""

from collections.abc import Iterable, Sequence
from statistics import median

from harness import loading, maps
from harness.cases import STORING
from harness.results import MOST_STOLEN, Entry, middle, problems, series

LABELS = {
    **{row: row.replace("-", " into ") for row in STORING},
    "kisanbus-columns": "kisanbus, columns()",
    "kisanbus-named": "kisanbus, a point a register",
}

_BUSY = 0.2  # cores

# Heading, figure, format, and whether the spread is shown.
_RATE = ("Transactions/s", "rate", "{:,.0f}", True)
_CPU = ("CPU µs each", "cpu_us", "{:,.1f}", True)
_CORES = ("Cores", "cores", "{:.2f}", False)
_MEMORY = ("Peak MB", "memory_mb", "{:.0f}", False)
_LINE = ("Of the line's limit", "line_use", "{:.1%}", False)
_START = ("Start, s", "start_s", "{:.1f}", False)
_STORED = ("Stored", "stored", "{:.1%}", False)
_TCP = (_RATE, _CPU, _CORES, _MEMORY)
_SERIAL = (_RATE, _LINE, _CPU, _CORES, _MEMORY)
_SKEW = (
    ("Median skew, ms", "skew_median_ms", "{:.2f}", True),
    ("p95, ms", "skew_p95_ms", "{:.2f}", True),
    ("Worst, ms", "skew_max_ms", "{:.2f}", True),
)
_COLUMNS = {
    "plant": (
        _RATE,
        _STORED,
        _CPU,
        _CORES,
        _MEMORY,
        ("Loop delay p99, ms", "loop_p99_ms", "{:,.1f}", False),
    ),
    "floats": (
        ("Samples/s", *_RATE[1:]),
        _STORED,
        ("Share of a core", "cores", "{:.1%}", True),
        _MEMORY,
        ("Writing 100 points, mean ms", "write_ms", "{:.1f}", True),
    ),
    "site-1000": (_RATE, _STORED, _START, _CPU, _CORES, _MEMORY),
    "site-10000": (_RATE, _STORED, _START, _CPU, _CORES, _MEMORY),
    "schedule": (
        ("Within 5 ms", "on_time", "{:.2%}", False),
        ("Lateness p99, ms", "late_p99_ms", "{:,.1f}", True),
        ("Loop delay p99, ms", "loop_p99_ms", "{:,.1f}", True),
        _CORES,
        _MEMORY,
    ),
    "fleet": (
        ("From launch to a sample of every bus, s", "start_s", "{:.2f}", True),
        _MEMORY,
        ("Changing one meter, ms", "apply_ms", "{:.0f}", True),
        ("of which on the event loop", "apply_loop_ms", "{:.1f}", True),
    ),
    "sync": _SKEW,
    "sync-tcp": _SKEW,
    "dead": (
        ("Live unit's rate ÷ on a healthy bus", "unit_kept", "{:.1%}", True),
        ("Whole bus's rate ÷ a healthy bus's", "bus_kept", "{:.1%}", True),
    ),
    "idle": (("Share of a core", "cores", "{:.3%}", False), _MEMORY),
}


def report(cases: dict[str, Entry]) -> str:
    parts = [_conditions(cases)]
    for name, entry in cases.items():
        table = {"loading": _loading_table, "maps": _map_table}.get(name, _polling_table)
        parts += [f"### {entry['title']}", table(name, entry), _notes(entry)]
    return "\n\n".join(filter(None, parts))


def _conditions(cases: dict[str, Entry]) -> str:
    groups: dict[str, list[str]] = {}
    for name, entry in cases.items():
        versions = ", ".join(f"{what} {version}" for what, version in entry["versions"].items())
        text = f"Measured on {entry['date']}: {entry['machine']}; {versions}; {entry['loop']}."
        groups.setdefault(text, []).append(name)
    lines = [
        text if len(groups) == 1 else f"{text} Cases: {', '.join(names)}."
        for text, names in groups.items()
    ]
    rounds = max(
        len(row.get("rounds", ())) for entry in cases.values() for row in entry["rows"].values()
    )
    lines.append(f"Figures are medians of the rounds (up to {rounds}); ± is half their range.")
    return "\n".join(lines)


def _polling_table(name: str, entry: Entry) -> str:
    ran = [row for row in entry["rows"] if "rounds" in entry["rows"][row]]
    serial = any(series(entry, row, "silences") for row in ran)
    columns = _COLUMNS.get(name, _SERIAL if serial else _TCP)
    floor = middle(entry, "floor", "rate")
    rows = [
        [
            LABELS.get(row, row),
            *(_cell(series(entry, row, key), form, spread) for _, key, form, spread in columns),
            *([f"{middle(entry, row, 'rate') / floor:.0%}"] if floor else []),
            *([_silences(entry, row)] if serial else []),
        ]
        for row in ran
    ]
    headings = [column[0] for column in columns]
    headings += ["Rate ÷ floor's"] * bool(floor) + ["Silences under t3.5"] * serial
    return _table(["Site file" if name == "fleet" else "Contender", *headings], rows)


def _loading_table(_: str, entry: Entry) -> str:
    rows = []
    for shape in loading.SHAPES:
        small, large = (loading.row_name(shape, size) for size in loading.SIZES)
        cells = [(small, "total_s"), (large, "total_s"), (large, "load_s"), (large, "plan_s")]
        rows.append([shape, *(_cell(series(entry, *cell), "{:.2f}", True) for cell in cells)])
    return _table(["Form", "10,000, s", "100,000, s", "of which `load`", "and `Engine`"], rows)


def _map_table(_: str, entry: Entry) -> str:
    rules = ["kisanbus", maps.ONE_BY_ONE, *map(maps.greedy_name, maps.GAPS)]
    rows = [
        [row, *(_cell(series(entry, row, rule), "{:,.0f}", False) for rule in rules)]
        for row in entry["rows"]
    ]
    return _table(["ms a scan", *rules], rows)


def _silences(entry: Entry, row: str) -> str:
    short, total = (sum(series(entry, row, key)) for key in ("short_silences", "silences"))
    if not short:
        return f"0 of {total:,}"
    return f"{short / total:.0%}" if short * 100 >= total else f"{short:,} of {total:,}"


def _notes(entry: Entry) -> str:
    notes = []
    for row, outcome in entry["rows"].items():
        if "error" in outcome:
            notes.append(f"- {LABELS.get(row, row)} did not run: `{outcome['error']}`")
        elif found := problems(entry, row):
            notes.append(f"- {LABELS.get(row, row)}: {', '.join(found)}.")
        if share := middle(entry, row, "dropped_share"):
            notes.append(
                f"- {LABELS.get(row, row)}: the bus outran the application, whose stream dropped "
                f"and counted {share:.0%} of the samples. They are not in the rate."
            )
        if (backlog := middle(entry, row, "backlog")) and backlog > middle(entry, row, "rate"):
            notes.append(f"- {LABELS[row]}: {backlog:,.0f} samples were still waiting.")
    busy = [cores for row in entry["rows"] for cores in series(entry, row, "other_cores")]
    if busy and max(busy) > _BUSY:
        notes.append(
            f"- **The machine was busy:** other programs took up to {max(busy):.1f} cores."
        )
    stolen = [cores for row in entry["rows"] for cores in series(entry, row, "stolen_cores")]
    if disturbed := sum(cores > MOST_STOLEN for cores in stolen):
        notes.append(
            f"- **The host was busy** in {disturbed} of {len(stolen)} trials, "
            f"and took up to {max(stolen):.1f} cores."
        )
    if lag := middle(entry, "kisanbus", "responder_lag_p99_ms"):
        shortest = min(series(entry, "kisanbus", "shortest_silence_ms"))
        notes.append(
            f"- kisanbus's shortest silence was {shortest:.3f} ms. "
            f"The responder sent 99% of its replies within {lag:.2f} ms of their time."
        )
    return "\n".join(notes)


def _cell(values: list[float], form: str, spread: bool) -> str:
    if not values:
        return ""
    centre = median(values)
    if spread and len(values) > 1 and centre:
        return f"{form.format(centre)} ±{(max(values) - min(values)) / 2 / centre:.0%}"
    return form.format(centre)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """The first `left` columns are aligned left, and the rest right."""
    lines = [headings, *rows]
    if len(lines) == 1:
        return ""
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * (w - 1) + ("-" if n < left else ":") for n, w in enumerate(widths)])

    def line(cells: Sequence[str]) -> str:
        padded = (
            cell.ljust(widths[n]) if n < left else cell.rjust(widths[n])
            for n, cell in enumerate(cells)
        )
        return f"| {' | '.join(padded)} |"

    return "\n".join(map(line, lines))
