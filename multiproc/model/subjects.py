"""Records in which each value of the model's id is one person."""

from multiproc.files.source import Source
from multiproc.model.specification.spec import ModelSpec
from multiproc.records.frequencies import written_out


def _numbered_within_areas(spec: ModelSpec) -> bool:
    """Whether a formula has (1 | area/id), which in lme4 lets the ids start again in each area."""
    return any(bar.nested for name, each in spec.equations.items() for bar in each.parsed(name).bars)


def _with_whole_ids(spec: ModelSpec, source: Source) -> Source:
    area = spec.area()
    if area is None or not source.has(area) or not _numbered_within_areas(spec):
        return source
    ids, areas = source.ids(spec.id), source.ids(area)
    if (areas.groupby(ids.to_numpy()).nunique() == 1).all():
        return source
    whole = areas.astype(str).to_numpy(object) + "/" + ids.astype(str).to_numpy(object)
    return source.with_columns({source.column(spec.id).name: whole})


def with_subjects(spec: ModelSpec, source: Source) -> Source:
    """With ids that restart in each area made distinct, and frequencies written out. Twice does no harm."""
    return written_out(_with_whole_ids(spec, source), spec.frequency, spec.id)
