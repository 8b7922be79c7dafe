"""Turns samples into Markdown tables and an SVG chart."""

from dataclasses import dataclass, field
from html import escape
from statistics import median

from rows import Entry


@dataclass
class Result:
    entry: Entry
    idle_mib: float
    loaded_mib: float = 0
    samples: list = field(default_factory=list)
    notes: list = field(default_factory=list)

    def cpu_us(self):
        return median(sample.cpu_us for sample in self.samples)


def table(row, results):
    columns = ["Proxy", "CPU per request, µs", "Range", "Ratio to the first", "Requests/s"] if results[0].samples else ["Proxy"]
    columns += ["MiB idle", "MiB loaded", "Notes"]
    lines = [columns, ["---"] * len(columns)] + [cells(result, results[0]) for result in results]
    if not any(line[-1] for line in lines[2:]):
        lines = [line[:-1] for line in lines]
    return f"### {row.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def cells(result, first):
    samples, notes, speed = result.samples, list(result.notes), []
    if samples:
        costs = [sample.cpu_us for sample in samples]
        # Ratios are taken within a round, so that a slow spell of the machine cancels out.
        ratio = median(cost / base.cpu_us for cost, base in zip(costs, first.samples))
        speed = [f"{result.cpu_us():.1f}", f"{min(costs):.1f}–{max(costs):.1f}", f"{ratio:.2f}", f"{median(sample.rate for sample in samples):,.0f}"]
        if samples[0].latencies_us:
            notes += [f"p{rank} {median(percentile(sample.latencies_us, rank) for sample in samples) / 1000:.2f} ms" for rank in (50, 99)]
        if result.entry.shared_limit:
            notes.append(f"Redis {median(sample.store_us for sample in samples):.1f} µs per request")
    return [result.entry.label, *speed, f"{result.idle_mib:.0f}", f"{result.loaded_mib:.0f}", ", ".join(notes)]


def percentile(ordered, rank):
    return ordered[len(ordered) * rank // 100]


def chart(finished):
    """A group of bars for each row, each group to its own scale."""
    shapes, y = ['<text x="16" y="28" font-size="16" font-weight="bold">CPU per request, µs (less is better)</text>'], 36
    for row, results in finished:
        if not results[0].samples:
            continue
        y += 28
        shapes.append(f'<text x="16" y="{y}" font-weight="bold">{escape(row.title)}</text>')
        longest = max(result.cpu_us() for result in results)
        for result in results:
            y += 20
            width = 440 * result.cpu_us() / longest
            colour = "#1f6feb" if result.entry.program == "portcullis" else "#8c959f"
            shapes.append(f'<text x="250" y="{y}" text-anchor="end">{escape(result.entry.label)}</text>')
            shapes.append(f'<rect x="260" y="{y - 12}" width="{width:.0f}" height="15" fill="{colour}"/>')
            shapes.append(f'<text x="{266 + width:.0f}" y="{y}">{result.cpu_us():.1f}</text>')
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="780" height="{y + 20}" font-family="sans-serif" font-size="13">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *shapes, "</svg>\n"])
