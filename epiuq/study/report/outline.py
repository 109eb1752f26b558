"""The order of the report: its topics, what is folded away, and the findings that open it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

from epiuq.errors import EpiuqError
from epiuq.study.analysis import Analysis, Outcome, Study
from epiuq.study.kinds import KINDS, LINKS, TOPICS
from epiuq.study.report.sections import Section, Subject

MAX_FINDINGS = 6
_MOST_SENTENCES = 2  # of one finding
_MANY = 3  # analyses of one kind, which are then listed together
_OPENING_WORDS = ("A", "An", "Extinction", "Given", "In", "No", "Of", "Scenario", "The", "To")


@dataclass(frozen=True)
class Entry:
    subject: Subject
    section: Section
    warnings: list[str]
    finding: str  # with what tells it from the others

    @property
    def name(self) -> str:
        return self.subject.analysis.name

    @property
    def family(self) -> tuple[str, bool]:
        """Entries of one family look alike."""
        return self.subject.analysis.kind, "time" in self.subject.result.dims


@dataclass
class Topic:
    title: str
    blocks: list[list[Entry]] = field(default_factory=list)  # one entry, or many of a kind
    asides: list[Entry] = field(default_factory=list)

    @property
    def methods(self) -> list[str]:
        entries = itertools.chain(*self.blocks, self.asides)
        return list(dict.fromkeys(each.section.method for each in entries if each.section.method))


def _context(analysis: Analysis, study: Study) -> str:
    """Return what sets an analysis apart, if its model or scenario is not that of the whole
    study.
    """
    model = analysis.model
    has_models = len({study.name_of(each.model) for each in study.analyses}) > 1
    is_usual = model.scenario in (None, study.scenario)
    label = model.inner.glossary.label(model.scenario)
    scenario = "" if is_usual else f"the scenario “{label}”"
    if (versus := analysis.keys.get("versus")) is not None:
        other = f"“{model.inner.glossary.label(versus)}”" if versus else "the baseline"
        own = f"“{label}”" if model.scenario else "the baseline"
        scenario = f"the difference between {own} and {other}"
    return ", in ".join(filter(None, [study.name_of(model) if has_models else "", scenario]))


def _placed(finding: str, analysis: Analysis, study: Study) -> str:
    context = _context(analysis, study)
    alike = [
        each
        for each in study.analyses
        if each.kind == analysis.kind and _context(each, study) == context
    ]
    if context:
        first, _, rest = finding.partition(" ")
        finding = f"In {context}, {first.lower() if first in _OPENING_WORDS else first} {rest}"
    is_later = alike[0] is not analysis
    return f"{analysis.title.rstrip('.')}: {finding}" if analysis.title and is_later else finding


def _passes_over_fit(analysis: Analysis, study: Study) -> bool:
    """Beside a fit of its model, a reader would take any result to rest on the data."""
    if "data" in KINDS[analysis.kind].arguments or analysis.rests_on_fit:
        return False
    return any(
        each.kind in LINKS["samples"] and study.name_of(each.model) == study.name_of(analysis.model)
        for each in study.analyses
    )


def entries_of(study: Study, outcomes: Sequence[Outcome]) -> list[Entry]:
    entries = []
    for each in outcomes:
        if each.result is None:
            continue
        subject = Subject(each.analysis, each.result, outcomes)
        try:
            section = KINDS[each.analysis.kind].section(subject)
        except EpiuqError as error:  # the result is saved, and the other sections are unharmed
            section = Section(each.analysis.name, details=[f"It could not be shown: {error}"])
        if context := _context(each.analysis, study):
            section.title += f", in {context}"
        section.title = each.analysis.title or section.title
        section.details[:0] = section.findings[_MOST_SENTENCES:]
        del section.findings[_MOST_SENTENCES:]
        if each.analysis.keys.get("typical"):
            section.details.append("The fitted parameters are held at the fit's most typical draw.")
        if section.findings and _passes_over_fit(each.analysis, study):
            section.findings.append("This does not use the fit.")
        finding = " ".join(section.findings)
        placed = finding and _placed(finding, each.analysis, study)
        entries.append(Entry(subject, section, each.warnings, placed))
    return entries


def topics_of(entries: Sequence[Entry]) -> list[Topic]:
    """Return the topics in the order in which the study first comes to each."""
    topics: dict[str, Topic] = {}
    for entry in entries:
        kind = entry.subject.analysis.kind
        topic = topics.setdefault(TOPICS[kind], Topic(TOPICS[kind]))
        alike = [
            each for each in entries if each.family == entry.family and not each.section.is_aside
        ]
        if entry.section.is_aside:
            topic.asides.append(entry)
        elif len(alike) < _MANY:
            topic.blocks.append([entry])
        elif entry is alike[0]:
            topic.blocks.append(alike)
    return list(topics.values())


def opening(topics: Sequence[Topic]) -> list[Entry]:
    """Return the first findings of every topic, then the second, and so on while there is room.

    A fit is the means to the other findings, so it comes last.
    """
    by_topic = [
        [found for block in topic.blocks if (found := [each for each in block if each.finding])]
        for topic in sorted(topics, key=lambda topic: topic.title == TOPICS["calibrate"])
    ]
    chosen = [entry.name for blocks in by_topic if blocks for entry in blocks[0][:MAX_FINDINGS]]
    later = itertools.zip_longest(*(blocks[1:] for blocks in by_topic), fillvalue=[])
    for block in itertools.chain(*later):
        if len(chosen) + len(block) <= MAX_FINDINGS:  # a comparison is told whole or not at all
            chosen += [entry.name for entry in block]
    ordered = (entry for blocks in by_topic for block in blocks for entry in block)
    return [entry for entry in ordered if entry.name in chosen]
