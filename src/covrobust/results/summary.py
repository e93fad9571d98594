"""The text and HTML summaries of an estimate."""

import html

import numpy as np

from ..linalg.spectral import squared_norms
from .cell_table import describe_sample, wild_places
from .schema import Record

_MOST_LISTED = 4
_RANDOM_WALK = (
    "the features wander like random walks, as prices do, so their covariance says little about "
    "other periods. Use returns or differences, such as returns_from_prices(data) or "
    "data.diff(...)."
)
_WEIGHTED = (
    "the matrices, std, location, modes and risk are of the weighted field; clean, conditional, "
    "sample, log_likelihood and outlier_cells are of the unweighted data"
)


def rows(record: Record, weighted: str = _WEIGHTED) -> list[tuple[str, str]]:
    """`weighted` says what any weights apply to."""
    layout, fields = record.layout, record.fields
    blank = fields["n_features"] == 0
    fitted = ~blank

    def span(name: str, form: str = ",") -> str:
        values = fields[name][fitted]
        low, high = format(values.min(), form), format(values.max(), form)
        return low if low == high else f"{low} to {high}"

    def dims(names: tuple[str, ...]) -> str:
        return ", ".join(f"{name}: {layout.sizes[name]}" for name in names)

    def counts(**words: str) -> str:
        return "".join(
            f", {span(name)} {word}" for name, word in words.items() if fields[name][fitted].any()
        )

    def names(name: str) -> str:
        return ", ".join(np.unique(fields[name][fitted]))

    found = [("batches", dims(layout.batch))] if layout.batch else []
    if blank.any():
        subject = f"{blank.sum():,} of {blank.size:,} fits have" if layout.batch else "the fit has"
        found.append(("NaN", f"{subject} too little data"))
    if not fitted.any():
        return [
            *found,
            ("samples", f"({dims(layout.sample)})"),
            ("features", f"({dims(layout.feature)})"),
        ]

    state = "converged" if fields["converged"].all() else "NOT converged"
    if layout.batch and not fields["converged"].all():
        state += f" in {(~fields['converged']).sum():,} fits"
    samples = f"({dims(layout.sample)}) {span('n_samples')} used, {span('n_set_aside')} set aside"
    samples += counts(n_dropped_samples="dropped", n_imputed="values imputed")
    if not np.allclose(fields["n_effective"], fields["n_samples"], rtol=1e-9):
        samples += f"; weighted, they count as {span('n_effective', ',.1f')}"
    features = f"({dims(layout.feature)}) {span('n_features')} used"
    features += counts(n_constant_features="of them constant", n_masked_features="masked")
    penalties = f"λ₁ = {span('lambda1', '.3g')}, λ₂ = {span('lambda2', '.3g')}"
    steps = f"{span('n_iter')} step{'' if span('n_iter') == '1' else 's'}"
    found += [
        ("samples", samples),
        ("features", features),
        *[("weights", weighted)] * bool((fields["weights"] != 1).any()),
        ("model", f"{names('model')}, {penalties}"),
        ("rank", span("rank") + ("" if layout.batch else _leading_shares(record))),
        ("matrix", names("residual_model") + counts(n_links="links")),
        ("solver", f"{names('solver')}, {state}, {steps}, residual {span('residual', '.1e')}"),
    ]
    if not layout.batch and fields["is_outlier"].any():
        found.append(
            ("outliers" if fields["n_set_aside"].any() else "far out", _worst_samples(record))
        )
    if fields["n_outlier_cells"].any():
        found.append(("cells", _worst_cell(record)))
    if limits := set(fields["fallback"]) - {""}:
        found.append(("limit", "; ".join(sorted(limits))))
    if fields["n_folded_modes"].any():
        folded = f"the {span('n_folded_modes')} weakest modes are in the diagonal, to save memory"
        found.append(("folded", folded))
    if 2 * fields["random_walk"].sum() > fitted.sum():
        found.append(("hint", _RANDOM_WALK))
    found += [("hint", hint) for hint in _hints(record)]
    if record.skipped_variables:
        found.append(("skipped", ", ".join(record.skipped_variables)))
    return found


def _hints(record: Record) -> list[str]:
    """Of a batch, those of the last member that has any, which is the latest of windows."""
    layout, hinted = record.layout, np.flatnonzero(record.fields["hints"] != "")
    if not hinted.size:
        return []
    place = f"for {layout.describe(layout.batch, int(hinted[-1]))}" if layout.batch else ""
    if hinted.size > 1:
        place += f" (and {hinted.size - 1:,} more fits have hints)"
    lines = str(record.fields["hints"][hinted[-1]]).splitlines()
    return [f"{place}: {line}" if place else line for line in lines]


def _leading_shares(record: Record) -> str:
    values, left = record.fields["eigenvalues"][0], record.fields["residual_variance"][0]
    values, kind = values[values > 0], "variance"
    if record.fields["standardized"][0]:
        factor = record.low_rank(0).positive_factor()
        variance = squared_norms(factor) + left
        scale = np.nan_to_num(
            record.fields["weights"][0] / np.where(variance > 0, variance, np.nan) ** 0.5
        )
        factor, left, kind = factor * scale[:, None], left * scale**2, "standardised variance"
        values = np.linalg.eigvalsh(factor.T @ factor)[::-1].clip(0)
    total = values.sum() + np.nansum(left)
    shares = ", ".join(f"{value / total:.0%}" for value in values[:_MOST_LISTED])
    return f"; the leading modes hold {shares} of the {kind}" if shares else ""


def _worst_samples(record: Record) -> str:
    flagged = np.flatnonzero(record.fields["is_outlier"][0])
    worst = flagged[np.argsort(-record.fields["outlier_score"][0, flagged])][:_MOST_LISTED]
    listed = "; ".join(describe_sample(record, 0, int(row)) for row in worst)
    return listed + (
        f"; and {flagged.size - worst.size:,} more" if flagged.size > worst.size else ""
    )


def _worst_cell(record: Record) -> str:
    layout, (members, slots, samples, features) = record.layout, wild_places(record)
    value, expected, score = (
        record.fields[f"wild_{name}"][members, slots] for name in ("value", "expected", "score")
    )
    k = int(score.argmax())
    member = int(members[k])
    own_batch = tuple(dim for dim in layout.batch if dim != layout.rolled)
    places = [
        layout.describe(
            own_batch, member // (layout.count(layout.batch) // layout.count(own_batch))
        ),
        describe_sample(record, member, int(samples[k])),
        layout.describe(layout.feature, int(features[k])),
    ]
    count = f"{score.size:,} wild value{'' if score.size == 1 else 's'}"
    if layout.rolled in layout.batch:
        count += " over all windows"
    # Enough digits to tell the two apart, also in data that is far from 0.
    digits = 3 + max(int(np.log10(max(abs(value[k] / ((value[k] - expected[k]) or 1.0)), 1))), 0)
    return (
        f"{count}; the worst is {value[k]:.{digits}g} for an expected {expected[k]:.{digits}g}, at "
        + ", ".join(filter(None, places))
    )


class Summarised:
    """Shows itself as a table, in text and in notebooks."""

    def _rows(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        lines = (f"  {key:<9} {text}" for key, text in self._rows())
        return "\n".join([f"<{type(self).__name__}>", *lines])

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left;padding:0.1em 0.8em"'
        body = "".join(
            f"<tr><th {cell}>{key}</th><td {cell}>{html.escape(text)}</td></tr>"
            for key, text in self._rows()
        )
        # The classes keep notebooks from reading dollar signs in labels as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><strong>{type(self).__name__}</strong>'
            f"<table>{body}</table></div>"
        )
