"""`tmac inspect`: its findings as text."""

from typing import Any

from tmac_cli.commands.terminal import show, show_table
from tmac_cli.core.sizes import format_shape, format_size

_MOST_LISTED = 40


def display(found: dict[str, Any]) -> None:
    tensor, variables = found["tensor"] or {}, found["variables"]
    roles = {
        tensor.get("fill_region_variable") or "": "fill region",
        tensor.get("mask_variable") or "": "mask",
        tensor.get("variable", ""): "tensor",
    }
    show(f"{found['path']} ({found['title']})")
    listed = sorted(variables, key=lambda v: v["name"] not in roles)[:_MOST_LISTED]
    rows = [["", v["name"] or "(array)", format_shape(v["shape"]), v["dtype"]] for v in listed]
    show_table([[*row, roles.get(v["name"], "")] for row, v in zip(rows, listed, strict=True)])
    if len(variables) > len(listed):
        show(f"  and {len(variables) - len(listed):,} more; --json lists them all")
    show()
    rows = _gap_rows(found["gaps"]) if found["gaps"] else []
    rows += _value_rows(found["values"]) if found["values"] else []
    if tensor and not found["gaps"]:
        rows.append(["Missing", "not counted, because the tensor is huge; --scan counts"])
    if found["memory_needed"]:
        rows.append(["Memory", f"about {format_size(found['memory_needed'])}, to work in memory"])
    show_table(rows + [["Note", note] for note in (*found["notes"], found["obstacle"]) if note])
    if found["command"]:
        show()
        show(found["command"])


def display_model(found: dict[str, Any]) -> None:
    from tmac_cli.pipeline.column_findings import error_text

    model, rows = found["model"], found["model"]["rows_of_data"]
    show(f"{found['path']} ({found['title']}, format version {model['format_version']})")
    held = f"{rows:,} rows of the data that it was fitted on: share it as you would the data"
    show_table(
        [
            ["Fitted on", format_shape(model["shape"])],
            ["New data", f"along axis {model['axis']}" + ", as a series" * model["is_series"]],
            ["Stages", ", ".join(model["stages"])],
            ["Holds", held if rows else "no rows of the data, but patterns that can resemble them"],
        ]
    )
    show()
    columns = model["columns"][:_MOST_LISTED]
    errors = [
        [c["name"], c["kind"], error_text(c["kind"], c["holdout_rmse"]) * (c["kind"] != "label")]
        for c in columns
    ]
    errors = errors or [["all", "number", error_text("number", model["holdout_rmse"])]]
    show_table([["column", "kind", "typical error"], *errors])
    show()
    show(found["obstacle"])


def _gap_rows(gaps: dict[str, Any]) -> list[list[str]]:
    from tmac_cli.core.axes import Axes

    extents = format_shape(gaps["gap_extents"])
    pattern = {
        "none": "",
        "random": ", scattered",
        "slices": ", mostly in whole slices",
        "fibers": f", mostly in whole fibres (a typical gap is {extents})",
        "blocks": f", in blocks (a typical gap is {extents})",
    }[gaps["pattern"]]
    rows = [["Missing", f"{gaps['missing']:,} entries ({gaps['missing_share']:.1%}){pattern}"]]
    if gaps["range"]:
        rows.append(["Values", "{:.6g} to {:.6g}".format(*gaps["range"])])
    for suspect in gaps["suspected_missing_values"]:
        share = suspect["count"] / gaps["observed"]
        rows.append(
            ["Suspect", f"{share:.1%} of the observed entries are {suspect['value']:g}: gaps?"]
        )
    slices = [f"axis {n} at {Axes().slices(n, e)}" for n, e in enumerate(gaps["empty_slices"]) if e]
    fibres = [f"{count:,} along axis {n}" for n, count in enumerate(gaps["empty_fibres"]) if count]
    return [
        *rows,
        ["Empty slices", "; ".join(slices) or "none"],
        ["Empty fibres", ", ".join(fibres) or "none"],
    ]


def _value_rows(values: dict[str, Any]) -> list[list[str]]:
    rows = []
    if values["extreme"]:
        count = f"{values['extreme']:,} far beyond all the others"
        rows.append(["Extreme values", f"{count}. {values['worst']}"])
    if mixed := values["mixed_scales"]:
        examples = zip(mixed["labels"], mixed["centres"], mixed["spreads"], strict=True)
        pair = ", ".join("{} is {:.4g} ± {:.3g}".format(*example) for example in examples)
        text = f"very different along {mixed['name']} ({pair}); --standardize will even them out"
        rows.append(["Scales", text])
    if values["suits_log"]:
        rows.append(["Skew", "positive, with a long tail: try --transform log"])
    if period := values["period"]:
        text = "{period} along axis {axis}, by the {found_in}; --fold {axis}:{period} may help"
        rows.append(["Period", text.format(**period)])
    return rows
