"""`tmac complete`: from the files in, through a job, to the files out."""

import hashlib
import sys
from contextlib import suppress
from dataclasses import replace
from io import BufferedRandom
from pathlib import Path
from typing import Any

from tmac_cli.commands.complete import narration
from tmac_cli.commands.complete.checkpointing import Checkpointer
from tmac_cli.commands.interrupts import Interrupted, Signals
from tmac_cli.commands.shared import make_reader
from tmac_cli.commands.terminal import say
from tmac_cli.core.options import Options
from tmac_cli.core.parsing import flag
from tmac_cli.errors import OptionError, OutputError, ResourceError
from tmac_cli.formats.atomic import Transaction, check_destinations, replacing
from tmac_cli.formats.writing import Destination, check_mat_version
from tmac_cli.job.job import Job
from tmac_cli.reports import log as runlog
from tmac_cli.result import Report, StopReason
from tmac_cli.solver.model import factor_sources


class Pipeline:
    """Making one checks the paths; `run` does the rest. `values` are the command's options."""

    def __init__(self, options: Options, values: dict[str, Any], signals: Signals) -> None:
        self.values, self.signals = values, signals
        self.output = Destination("--output", values["output"], values["mat_version"])
        self.extras = {
            name: replace(self.output, option=flag(name), path=values[name])
            for name in ("uncertainty", "outlier_mask", "factors")
            if values[name]
        }
        self.factors = self.extras.get("factors")
        check_mat_version(values["mat_version"], self.output, *self.extras.values())
        if self.factors and self.factors.format == "npy":
            raise OptionError("--factors writes several arrays. End its name in .npz, .mat or .h5.")
        self.output.name(values["out_var"])
        self.log: Path = values["log"] or self.output.path.with_suffix(".log.json")
        self.log_is_file = not (
            str(self.log) == "-" or self.log.is_char_device() or self.log.is_fifo()
        )
        self.reader = make_reader(values, options.memory_limit)
        destinations = {
            "--output": self.output.path,
            **{each.option: each.path for each in self.extras.values()},
            "--checkpoint": values["checkpoint"],
            "--log": self.log if self.log_is_file else None,
        }
        check_destinations(destinations, self.reader.request.paths)
        self._taken = [*filter(None, destinations.values()), *self.reader.request.paths]
        self.scratch: Path = values["scratch"] or self.output.path.parent
        if not self.scratch.is_dir():
            raise ResourceError(
                f"The --scratch folder {self.scratch} does not exist. Create it first."
            )
        self.options = options if options.scheduler else replace(options, scratch=str(self.scratch))

    def run(self) -> Report:
        values = self.values
        self.variable = self.reader.choose()
        self.name = self.output.name(values["out_var"], self.variable.name)
        self.output.inherit(self.variable)
        checkpoint = values["checkpoint"] and Checkpointer(
            values["checkpoint"], values["checkpoint_every"], self.signals
        )
        with Job(self.reader.problem(self.variable), self.options, checkpoint, self._tell) as job:
            self.output.check_fits(self.variable.size, job.output_dtype)
            job.prepare()
            for note in self.reader.notes:
                self._tell(note)
            early = self._warn(job.run.warnings)
            try:
                with narration.following(values["quiet"], values["verbose"]) as callback:
                    report = job.solve(callback)
                self._write(job, report)
            except Interrupted as interrupted:
                interrupted.note += self._keep_interrupted_log(job)
                raise
        self._warn(job.run.warnings[early:])
        written = [self.output.path, *(each.path for each in self.extras.values())]
        written += [self.log] if str(self.log) != "-" else []
        for line in narration.summary(report, job, written):
            self._tell(line)
        return report

    def _write(self, job: Job, report: Report) -> None:
        with Transaction() as transaction:
            with transaction.open(self.output.path) as file:
                self.output.write(file, {self.name: job.outputs.tensor}, self.scratch)
                output = self._describe_output(file)
            for name in ("uncertainty", "outlier_mask"):
                if extra := self.extras.get(name):
                    with transaction.open(extra.path) as file:
                        extra.write(file, {name: getattr(job.outputs, name)}, self.scratch)
            if self.factors and job.run.factors:
                sources = factor_sources(
                    job.run.factors, report.alpha, self.factors.format == "mat"
                )
                with transaction.open(self.factors.path) as file:
                    self.factors.write(file, sources, self.scratch)
            text = self._log_text(job, report, output)
            if self.log_is_file:
                with transaction.open(self.log) as file:
                    file.write(text.encode())
            self.signals.ignoring = True
            transaction.commit()
            self.signals.ignoring = False
        if not self.log_is_file:
            self._stream_log(text)

    def _keep_interrupted_log(self, job: Job) -> str:
        text = self._log_text(job, job.report(StopReason.INTERRUPTED), None)
        with suppress(OutputError, OSError):
            if not self.log_is_file:
                self._stream_log(text)
                return ""
            path = runlog.interrupted_path(self.log)
            check_destinations({"--log": path}, self._taken)
            with replacing(path) as file:
                file.write(text.encode())
            return f"The iterations so far are in {path}."
        return ""

    def _stream_log(self, text: str) -> None:
        if str(self.log) == "-":
            sys.stdout.write(text)
            sys.stdout.flush()
        else:
            self.log.write_text(text)

    def _describe_output(self, file: BufferedRandom) -> dict[str, Any]:
        file.seek(0)
        return {
            "path": self.output.path,
            "variable": None if self.output.format == "npy" else self.name,
            "sha256": hashlib.file_digest(file, "sha256").hexdigest(),
        }

    def _log_text(self, job: Job, report: Report, output: dict[str, Any] | None) -> str:
        stored = job.problem.data.dtype  # a version 5 .mat file's listing does not show complex
        described_input = {
            "path": self.reader.request.path,
            "variable": self.variable.name or None,
            "shape": job.survey.shape,
            "dtype": stored.name if stored.kind == "c" else self.variable.type,
            "observed": job.survey.observed,
            "sample_ratio": job.survey.sample_ratio,
        }
        mask = self.reader.mask_variable
        unresolved = self.values.keys() - report.options.keys() - {"path"}
        file_options = {name: self.values[name] for name in sorted(unresolved)} | {
            "var": described_input["variable"],
            "mask_var": (mask.name or None) if mask else None,
            "out_var": None if self.output.format == "npy" else self.name,
            "mat_version": self.output.version_for(job.survey.size * job.output_dtype.itemsize),
            **{name: self.values[name] for name in ("uncertainty", "outlier_mask", "factors")},
            "log": self.log,
        }
        folder = self.log.parent if self.log_is_file else Path()
        return runlog.to_json(
            runlog.build_log(report, described_input, file_options, output, folder)
        )

    def _warn(self, warnings: list[str]) -> int:
        for warning in warnings:
            say(f"Warning: {warning}")
        return len(warnings)

    def _tell(self, line: str) -> None:
        if not self.values["quiet"]:
            say(line)
