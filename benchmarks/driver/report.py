"""Turns figures into Markdown tables and an SVG chart."""

from measure import Work

Row = tuple[Work, dict[str, float]]
COLOURS = {
    "ours": "#0b6bcb",
    "tonic": "#6b7280",
    "connect-rust": "#c2843a",
    "ntex-grpc": "#3f9b6d",
    "grpc-go": "#9a6cc0",
}


def table(header: list[str], rows: list[list[str]]) -> str:
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [header, rule, *rows])


def ratio_table(rows: list[Row]) -> str:
    """CPU microseconds for us and tonic, then tonic's time divided by each one's."""
    names = [name for name in COLOURS if name != "tonic" and any(name in cpu for _, cpu in rows)]
    has_targets = any(work.target for work, _ in rows)
    body = []
    for work, cpu in rows:
        ratios = [f"{cpu['tonic'] / cpu[name]:.2f}" if name in cpu else "-" for name in names]
        times = [f"{cpu[name]:.3g}" if cpu[name] < 1000 else f"{cpu[name]:,.0f}" for name in ("ours", "tonic")]
        body.append([work.label, *times, *[str(work.target or "-")] * has_targets, *ratios])
    return table(["Work", "ours, µs", "tonic, µs", *["target"] * has_targets, *names], body)


def chart(rows: list[Row]) -> str:
    """One group of bars for each row, as multiples of tonic's efficiency."""
    left, bar, gap, width = 220, 13, 14, 760
    scale = (width - left - 130) / max(cpu["tonic"] / min(cpu.values()) for _, cpu in rows)
    parts = ['<text x="10" y="22" font-size="14">Messages for each second of server CPU, where tonic is 1</text>']
    y = 40
    for work, cpu in rows:
        parts.append(f'<text x="{left - 8}" y="{y + 11}" text-anchor="end">{work.label}</text>')
        for name in (name for name in COLOURS if name in cpu):
            ratio = cpu["tonic"] / cpu[name]
            size = f'width="{ratio * scale:.0f}" height="{bar - 2}"'
            parts.append(f'<rect x="{left}" y="{y + 1}" {size} fill="{COLOURS[name]}"/>')
            parts.append(f'<text x="{left + ratio * scale + 5:.0f}" y="{y + 11}">{ratio:.2f} {name}</text>')
            y += bar
        y += gap
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{y}" font-family="sans-serif"'
    background = f'<rect width="{width}" height="{y}" fill="white"/>'
    return "\n".join([f'{head} font-size="11">', background, *parts, "</svg>\n"])
