"""The text and HTML summaries of an estimate."""

import html

import numpy as np

from .labelled.schema import Record

_MOST_LISTED = 4


def rows(record: Record) -> list[tuple[str, str]]:
    layout, fields = record.layout, record.fields

    def span(name: str, form: str = ",") -> str:
        low, high = format(fields[name].min(), form), format(fields[name].max(), form)
        return low if low == high else f"{low} to {high}"

    def dims(names: tuple[str, ...]) -> str:
        return ", ".join(f"{name}: {layout.sizes[name]}" for name in names)

    def counts(**words: str) -> str:
        return "".join(
            f", {span(name)} {word}" for name, word in words.items() if fields[name].any()
        )

    def names(name: str) -> str:
        return ", ".join(np.unique(fields[name]))

    state = "converged" if fields["converged"].all() else "NOT converged"
    if layout.batch and not fields["converged"].all():
        state += f" in {(~fields['converged']).sum():,} fits"
    samples = f"({dims(layout.sample)}) {span('n_samples')} used, {span('n_set_aside')} set aside"
    samples += counts(n_dropped_samples="dropped", n_imputed="values imputed")
    features = f"({dims(layout.feature)}) {span('n_features')} used"
    features += counts(n_constant_features="of them constant", n_masked_features="masked")
    penalties = f"λ₁ = {span('lambda1', '.3g')}, λ₂ = {span('lambda2', '.3g')}"
    steps = f"{span('n_iter')} step{'' if span('n_iter') == '1' else 's'}"
    found = [("batches", dims(layout.batch))] if layout.batch else []
    found += [
        ("samples", samples),
        ("features", features),
        ("model", f"{names('model')}, {penalties}"),
        ("rank", span("rank") + ("" if layout.batch else _leading_shares(record))),
        ("solver", f"{names('solver')}, {state}, {steps}, residual {span('residual', '.1e')}"),
    ]
    if not layout.batch and fields["is_outlier"].any():
        found.append(
            ("outliers" if fields["n_set_aside"].any() else "far out", _worst_samples(record))
        )
    if record.skipped_variables:
        found.append(("skipped", ", ".join(record.skipped_variables)))
    return found


def _leading_shares(record: Record) -> str:
    values = record.fields["eigenvalues"][0]
    values = values[values > 0]
    total = values.sum() + np.nansum(record.fields["residual_variance"])
    shares = ", ".join(f"{value / total:.0%}" for value in values[:_MOST_LISTED])
    return f"; the leading modes hold {shares} of the variance" if shares else ""


def _worst_samples(record: Record) -> str:
    flagged = np.flatnonzero(record.fields["is_outlier"][0])
    worst = flagged[np.argsort(-record.fields["outlier_score"][0, flagged])][:_MOST_LISTED]
    listed = "; ".join(record.layout.describe(record.layout.sample, int(row)) for row in worst)
    return listed + (
        f"; and {flagged.size - worst.size:,} more" if flagged.size > worst.size else ""
    )


def as_text(record: Record) -> str:
    return text_table("CovarianceEstimate", rows(record))


def as_html(record: Record) -> str:
    return html_table("CovarianceEstimate", rows(record))


def text_table(title: str, entries: list[tuple[str, str]]) -> str:
    return "\n".join([f"<{title}>", *(f"  {key:<9} {text}" for key, text in entries)])


def html_table(title: str, entries: list[tuple[str, str]]) -> str:
    cell = 'style="text-align:left;padding:0.1em 0.8em"'
    body = "".join(
        f"<tr><th {cell}>{key}</th><td {cell}>{html.escape(text)}</td></tr>"
        for key, text in entries
    )
    # The classes keep notebooks from reading dollar signs in labels as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{title}</strong>'
        f"<table>{body}</table></div>"
    )
