"""`tmac complete`: from the files in, through a job, to the files out."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tmac_cli.commands.complete import narration
from tmac_cli.commands.complete.checkpointing import Checkpointer
from tmac_cli.commands.complete.delivery import Delivery
from tmac_cli.commands.complete.log_place import LogPlace
from tmac_cli.commands.interrupts import Interrupted, Signals
from tmac_cli.commands.shared import make_reader
from tmac_cli.commands.terminal import say
from tmac_cli.core.columns import listed
from tmac_cli.core.diagnostics import Diagnostics
from tmac_cli.core.options import COMPANIONS, Options
from tmac_cli.core.parsing import flag
from tmac_cli.core.sources import InMemory
from tmac_cli.errors import OptionError, OutputError
from tmac_cli.formats.base.atomic import Transaction, check_destinations, check_scratch, replacing
from tmac_cli.formats.base.destination import Contents
from tmac_cli.formats.matlab.common import version_for
from tmac_cli.formats.writing import Output, check_mat_version
from tmac_cli.model import Model
from tmac_cli.pipeline.job import Job, with_messages
from tmac_cli.reports import log as runlog
from tmac_cli.result import Report, StopReason
from tmac_cli.solver.fitting.settings import cause_of_gaps


class Pipeline:
    """Making one checks the paths; `run` does the rest. `values` are the command's options."""

    def __init__(
        self, options: Options, values: dict[str, Any], delivery: Delivery, signals: Signals
    ) -> None:
        self.values, self.signals, self.delivery = values, signals, delivery
        self.output, scratch, version = delivery.first, delivery.scratch, values["mat_version"]
        companion = partial(Output, mat_version=version, folder=scratch, is_companion=True)
        wanted = [name for name in (*COMPANIONS, "factors") if values[name]]
        self.extras = {name: companion(flag(name), values[name]) for name in wanted}
        check_mat_version(version, self.output, *self.extras.values())
        if "factors" in self.extras and not self.extras["factors"].format.has_names:
            raise OptionError("--factors writes several arrays. End its name in .npz, .mat or .h5.")
        self.output.name(values["out_var"])
        self.log = LogPlace(values["log"] or delivery.default_log)
        self.model = Model.load(values["model"]).learned if values["model"] else None
        kinds = {"model_kinds": self.model.kinds} if self.model else {}
        self.reader = make_reader(values | kinds, options.memory_limit)
        self.draws = [delivery.numbered(n + 1) for n in range(options.draws or 0)]
        self._files = [each for own in (delivery, *self.draws) for each in own.files]
        destinations = {
            **{each.option: each.path for each in (self.output, *self.extras.values())},
            **{f"{each.option} (file {n})": each.path for n, each in enumerate(self._files[1:], 2)},
            "--checkpoint": values["checkpoint"],
            "--save-model": values["save_model"],
            "--log": self.log.path if self.log.is_file else None,
        }
        inputs = [*self.reader.request.paths, *filter(None, [values["model"]])]
        check_destinations(destinations, inputs)
        check_scratch(scratch)
        self._taken = [*filter(None, destinations.values()), *self.reader.request.paths]
        self.options = options if options.scheduler else replace(options, scratch=str(scratch))

    def run(self, command: str) -> Report:
        values, reader, self.command = self.values, self.reader, command
        self.variable = reader.choose()
        self.name = values["out_var"] or self.output.name_beside(reader.catalog(), self.variable)
        if self.variable.stacked_along:
            if values["out_var"]:
                raise OptionError("Several variables keep their own names. Drop --out-var.")
            self.name = ",".join(self.output.name(None, v.name) for _, v in self.variable.parts)
        path = values["checkpoint"]
        checkpoint = path and Checkpointer(path, values["checkpoint_every"], self.signals)
        problem, options = reader.problem(self.options.standardize), self._rounding()
        diagnostics = Diagnostics()
        problem = reader.placed(problem, diagnostics)
        diagnostics.warn("input", *reader.warnings)
        with Job(problem, options, self.model, checkpoint, self._tell, diagnostics) as job:
            self._describe_outputs(job)
            self._check_fits(job, None)
            job.prepare()
            survey = job.survey
            self._check_fits(job, np.append(survey.sample.values, [survey.low, survey.high]))
            for each in self._files:
                each.know_levels(job.levels, job.given.columns)
            if self.variable.keys_hint and not job.given.schema.is_panel:
                reader.notes.append(self.variable.keys_hint)
            for note in reader.notes:
                self._tell(note)
            early = self._warn(diagnostics.warnings)
            try:
                with narration.following(job, values["quiet"], values["verbose"]) as callback:
                    report = job.solve(callback)
                report = self._write(job, report)
            except Interrupted as interrupted:
                interrupted.note += self._keep_interrupted_log(job)
                raise
        self._warn(diagnostics.warnings[early:])
        written = [self.delivery.path, *(each.path for each in self.extras.values())]
        written += [each.path for each in self.draws]
        written += filter(None, [values["save_model"]])
        written += [] if self.log.is_dash else [self.log.path]
        for line in narration.summary(report, job, written):
            self._tell(line)
        return report

    def _rounding(self) -> Options:
        """In a text table, the fills have their column's own digits unless told otherwise."""
        options, is_text = self.options, self.output.format.is_text
        if options.round is not None and not is_text:
            raise OptionError(
                f"--round is for text tables, and {self.output.path} is none. Drop it."
            )
        is_table = is_text and self.reader.catalog().format.is_table
        return replace(options, round="own") if is_table and options.round is None else options

    def _describe_outputs(self, job: Job) -> None:
        if (uncertainty := self.extras.get("uncertainty")) and job.given.unit:
            uncertainty.attributes = {"units": job.given.unit}
        for delivery in (self.delivery, *self.draws):
            delivery.inherit(self.reader)
        for each in filter(None, map(self.extras.get, COMPANIONS)):
            each.inherit(self.reader.catalog(), self.variable, self.reader.dimensions)

    def _check_fits(self, job: Job, known: Any) -> None:
        """`known` are observed values, once there has been a look at them."""
        may_have_gaps = bool(cause_of_gaps(self.options, job.given))
        contents = Contents(self.variable.shape, job.output_dtype, may_have_gaps, known)
        self.delivery.check_fits(contents)
        if uncertainty := self.extras.get("uncertainty"):
            sizes = None if known is None else np.abs(known)
            uncertainty.check_fits(replace(contents, dtype=np.dtype(np.float32), known=sizes))
        for mask in filter(None, map(self.extras.get, COMPANIONS[1:])):
            mask.check_fits(Contents(contents.shape, np.dtype(bool)))

    def _write(self, job: Job, report: Report) -> Report:
        self.reader.check_unchanged()
        with Transaction() as transaction:
            output = {
                "path": self.delivery.path,
                "variable": self.name if self.output.format.has_names else None,
                "sha256": self.delivery.save(transaction, self.name, job.outputs.tensor),
            }
            for number, delivery in enumerate(self.draws):
                delivery.save(transaction, self.name, job.outputs.draw(number))
            if self.draws and (stale := self.delivery.left_over(len(self.draws))):
                job.diagnostics.warn(
                    "stale-draws",
                    f"An earlier run left more draws: {listed(stale)}. Delete them, or they may "
                    "be pooled with these.",
                )
            for name, extra in self.extras.items():
                if name in COMPANIONS:
                    sources = {name: getattr(job.outputs, name)}
                    if len(self.delivery.files) == 1:
                        extra.follow(self.output, job.outputs.tensor)
                else:
                    assert job.factors
                    arrays = job.factors.for_file(report.alpha, extra.format.is_matlab)
                    sources = {name: InMemory(each) for name, each in arrays.items()}
                extra.save(transaction, sources)
            for each in (*self.delivery.files, *self.extras.values()):
                job.diagnostics.warn("output", *each.warnings)
                job.diagnostics.note("output", *each.notes)
            if self.values["save_model"]:
                model = Model(job.learned(report))
                with transaction.open(self.values["save_model"]) as file:
                    model.write(file, self.output.scratch)
                if rows := model.learned.rows_kept:
                    job.diagnostics.note(
                        "model-holds-data",
                        f"{self.values['save_model']} holds {rows:,} rows of the data. Share it as "
                        "you would the data.",
                    )
            report = with_messages(report, job.diagnostics)
            text = self._log_text(job, report, output)
            if self.log.is_file:
                with transaction.open(self.log.path) as file:
                    file.write(text.encode())
            self.reader.check_unchanged()
            self.signals.ignoring = True
            transaction.commit()
            self.signals.ignoring = False
        if not self.log.is_file:
            self.log.stream(text)
        return report

    def _keep_interrupted_log(self, job: Job) -> str:
        text = self._log_text(job, job.report(StopReason.INTERRUPTED), None)
        with suppress(OutputError, OSError):
            if not self.log.is_file:
                self.log.stream(text)
                return ""
            path = runlog.interrupted_path(self.log.path)
            check_destinations({"--log": path}, self._taken)
            with replacing(path) as file:
                file.write(text.encode())
            return f"The iterations so far are in {path}."
        return ""

    def _log_text(self, job: Job, report: Report, output: dict[str, Any] | None) -> str:
        variable, mask = self.variable, self.reader.mask_variable
        stored = job.given.data.dtype  # a version 4 .mat file's listing does not show complex
        described_input = {
            "path": self.reader.request.path,
            "variable": variable.name or None,
            "shape": variable.shape,
            "dtype": stored.name if stored.kind == "c" else variable.type,
            "observed": job.survey.observed,
            "sample_ratio": job.survey.observed / variable.size,
            "roles": report.roles,
        }
        unresolved = self.values.keys() - report.options.keys() - {"path"}
        file_options = {name: self.values[name] for name in sorted(unresolved)} | {
            "var": variable.name or self.values["var"],
            "mask_var": (mask.name or None) if mask else None,
            "out_var": self.name if self.output.format.has_names else None,
            "mat_version": version_for(
                self.output.mat_version, variable.size * job.output_dtype.itemsize
            )
            if self.output.format.is_matlab
            else None,
            "dtype": self.output.dtype or job.output_dtype.name,
            **{name: self.values[name] for name in (*COMPANIONS, "factors", "save_model")},
            "round": self.values["round"] and self.options.round,
            "log": self.log.path,
        }
        folder = self.log.path.parent if self.log.is_file else Path()
        codes = dict.fromkeys(self.reader.notes, "input") | report.codes
        report = replace(report, notes=self.reader.notes + report.notes, codes=codes)
        log = runlog.build_log(report, described_input, file_options, output, folder, self.command)

        return runlog.to_json(log)

    def _warn(self, warnings: list[str]) -> int:
        for warning in warnings:
            say(f"Warning: {warning}")
        return len(warnings)

    def _tell(self, line: str) -> None:
        if not self.values["quiet"]:
            say(line)
