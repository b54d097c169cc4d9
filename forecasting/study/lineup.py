"""Resolves the model names in a study to the models that must be fitted and the combinations that must be formed.

A name has up to three parts, as in ``ss-ave@63``:

- ``ss`` names a *definition*, which is a built-in model or a ``[model.NAME]`` table of the study.
- ``-ave`` picks one output of a model that gives several forecasts from each fit.
- ``@63`` picks a *variant* from the definition's sweep over a setting. A number is a training window in days, any other
  variant is written ``@key=value``, and ``*`` is a wildcard.

A sweep lists values to try for a setting. A combination is a forecast made from others, its members, such as their
mean. A look-ahead twin is a model that reads the future on purpose, to show what such a leak is worth. The engine fits
and combines what the resulting `Lineup` lists.

`study.models` is the names to run, whereas `study.model` holds the ``[model.NAME]`` tables by name. `catalog()` holds
the built-in definitions. A definition's key ``use`` names its class, or another definition to inherit from.
"""

import fnmatch
import inspect
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from forecasting.derived.residuals import ResidualLayout
from forecasting.ensembles.combination import Combination
from forecasting.ensembles.long_range import MIN_LEAD_DAYS
from forecasting.errors import InputError, suggest
from forecasting.evaluation.forecasts import ForecastLabel
from forecasting.models.contract import Model
from forecasting.models.registry import catalog, resolve_model
from forecasting.models.traits import traits_of
from forecasting.settings import DAY_MINUTES, Duration
from forecasting.study.schema import Study

TWIN_SUFFIX = "-lookahead"
"""The ending of the name of a look-ahead twin, which is a model that is allowed to see past its origin."""

# Result tables have a column for each model beside these, so no model may have one of these names.
_RESERVED_NAMES = {
    "actual",
    "date",
    "hour",
    "lead",
    "model",
    "month",
    "origin",
    "period",
    "series",
    "step",
    "time",
    "weekday",
    "year",
}


@dataclass(frozen=True)
class LineupEntry:
    """An entry is one named forecast of a study, made by a fitted model or by combining other entries.

    Attributes
    ----------
    label : ForecastLabel
        The forecast's name, and the values of its swept settings for the tables that compare them. Its `base_name` is
        the part before ``@``, and `is_lookahead` says whether that ends in `TWIN_SUFFIX`.
    settings : Model or Combination
        The validated settings, whose class says whether the entry is fitted or combined.
    output : int
        The index of this forecast among the model's outputs. It is 0 if there is only one.
    members : tuple of str
        The names of the entries that a combination combines.
    long_range : str, optional
        The name of the entry that a combination leans on far ahead, if this study needs it.
    """

    label: ForecastLabel
    settings: Model | Combination
    output: int = 0
    members: tuple[str, ...] = ()
    long_range: str | None = None

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of all entries that this one is made from."""
        return (*self.members, self.long_range) if self.long_range else self.members

    @property
    def job_name(self) -> str:
        """The entry's name without the output, such as ``ss@63`` for ``ss-ave@63``. All outputs share those fits."""
        if not (isinstance(self.settings, Model) and self.settings.outputs):
            return self.label.name
        name_with_output = self.label.base_name
        definition_name = name_with_output.rpartition("-")[0]
        return self.label.name.replace(name_with_output, definition_name, 1)


class _Definition(NamedTuple):
    """A built-in model or a ``[model.NAME]`` table, once it is validated.

    Attributes
    ----------
    settings : Model or Combination
        The settings that the name stands for when it has no variant.
    sweep : dict
        The values to try for each swept setting.
    averaged_key : str, optional
        If set, the name without a variant stands for the mean forecast over the sweep of this setting.
    """

    settings: Model | Combination
    sweep: dict[str, list[Any]]
    averaged_key: str | None


@dataclass
class Lineup:
    """A lineup holds all the forecasts that a study needs.

    Attributes
    ----------
    entries : dict
        Every forecast by name, with the members of a combination before the combination.
    shown : list of str
        The names of the forecasts that the user asked for. The other entries are only members of combinations.
    """

    study: Study
    entries: dict[str, LineupEntry] = field(default_factory=dict)
    shown: list[str] = field(default_factory=list)

    @classmethod
    def from_study(cls, study: Study) -> "Lineup":
        """Resolve the study's model names. Variants are shown after plain names (no ``@``), and twins last.

        If the study runs its sweeps, each listed name without ``@`` also brings all its variants. Raise `InputError`
        for an unknown name or an invalid definition.
        """
        lineup = cls(study)
        # Validate every definition, so that a mistake shows even in one that this run does not use.
        for name in study.model:
            lineup._definition(name)

        shown = lineup._add_all(study.models)
        if study.sweeps:
            plain_names = [name for name in shown if "@" not in name]
            for name in plain_names:
                definition_name, _ = lineup._split_output(name)
                if lineup._definition(definition_name).sweep:
                    shown += lineup._add(f"{name}@*", ancestors=())

        lineup.shown = sorted(
            dict.fromkeys(shown), key=lambda name: (lineup.entries[name].label.is_lookahead, "@" in name)
        )
        return lineup

    @cached_property
    def models(self) -> dict[str, Model]:
        """The settings of each entry that is fitted, by name. The outputs of one model have equal settings."""
        return {
            name: entry.settings for name, entry in self.entries.items() if isinstance(entry.settings, Model)
        }

    @cached_property
    def combinations(self) -> dict[str, Combination]:
        """The settings of each combination, by name. One that is a member of another comes before it."""
        return {
            name: entry.settings
            for name, entry in self.entries.items()
            if isinstance(entry.settings, Combination)
        }

    @property
    def labels(self) -> list[ForecastLabel]:
        """The label of each shown forecast, which is all that the result tables need to know of it."""
        return [self.entries[name].label for name in self.shown]

    @property
    def pretrained_names(self) -> list[str]:
        """The names of the shown forecasts that come from a model with published weights, or have one as a member."""
        names: set[str] = set()
        for name, entry in self.entries.items():
            if names & set(entry.sources) or (
                name in self.models and traits_of(self.models[name]).find_revision
            ):
                names.add(name)
        return [name for name in self.shown if name in names]

    @property
    def required_names(self) -> set[str]:
        """The names of all entries but those that only serve as a long-range model, which a forecast can do without."""
        return {*self.shown, *(member for entry in self.entries.values() for member in entry.members)}

    def find_error_source(self, name: str, layout: ResidualLayout) -> str:
        """Return the entry whose past errors size the intervals of the entry `name`, which is most often itself."""
        if name in self.combinations and self.combinations[name].needs(layout).borrows_errors:
            return self.entries[name].members[0]
        return name

    def matching(self, names: Sequence[str]) -> list[str]:
        """Return the shown forecasts that `names` stand for. Each name must be valid, but need not be shown."""
        # A scratch lineup resolves the names, so that this one gains no entries.
        resolved_names = Lineup(self.study)._add_all(names)
        return [name for name in self.shown if name in resolved_names]

    def _add_all(self, names: Iterable[str], ancestors: tuple[str, ...] = ()) -> list[str]:
        """Add the entries that each of `names` stands for, and return their names without repeats."""
        added = []
        for name in names:
            added += self._add(name, ancestors)
        return list(dict.fromkeys(added))

    def _add(self, name: str, ancestors: tuple[str, ...]) -> list[str]:
        """Add the entries that `name` stands for, and return their names.

        A name stands for several entries if it has a wildcard, or if it picks no output of a model with several.
        `ancestors` names the combinations that are waiting for this member, so that a cycle is noticed.
        """
        if name in ancestors:
            cycle = " -> ".join((*ancestors, name))
            raise InputError(
                f"combinations contain each other in a circle: {cycle}. Remove one of these members."
            )
        if name in self.entries:
            return [name]

        plain_name, _, variant_pattern = name.partition("@")
        definition_name, output_name = self._split_output(plain_name)
        definition = self._definition(definition_name)
        outputs = definition.settings.outputs if isinstance(definition.settings, Model) else ()
        if outputs and not output_name:
            names = [name.replace(plain_name, f"{plain_name}-{output}", 1) for output in outputs]
            return self._add_all(names, ancestors)

        output = outputs.index(output_name) if outputs else 0
        if variant_pattern:
            return self._add_variants(name, definition, output, ancestors)
        if definition.averaged_key:
            # The plain name stands for the mean of the variants, which is the default method of a combination.
            key = definition.averaged_key
            members = tuple(f"{name}@{_variant_name(key, value)}" for value in definition.sweep[key])
            self._add_entry(ForecastLabel(name), Combination(of=members), output=0, ancestors=ancestors)
        else:
            # The plain name is one point of its own sweep, so its label records its value of each swept setting.
            swept = {key: _value_text(getattr(definition.settings, key)) for key in definition.sweep}
            self._add_entry(ForecastLabel(name, swept_values=swept), definition.settings, output, ancestors)
        return [name]

    def _add_variants(
        self, name: str, definition: _Definition, output: int, ancestors: tuple[str, ...]
    ) -> list[str]:
        """Add an entry for each variant that matches the part of `name` after ``@``, and return their names."""
        plain_name, _, pattern = name.partition("@")
        variants = _list_variants(name, definition)

        added = []
        for variant, (key, value) in variants.items():
            if variant != pattern and not fnmatch.fnmatchcase(variant, pattern):
                continue
            settings = definition.settings.replace(**{key: value})
            # If `ss` has a window of 63 days, `ss@*` gives `ss` in place of its copy `ss@63`. That does not hold if the
            # plain name is the mean over this setting's variants, since it is then no copy of any.
            equals_plain_name = settings == definition.settings and key != definition.averaged_key
            if equals_plain_name and "*" in pattern:
                added += self._add(plain_name, ancestors)
            else:
                label = ForecastLabel(
                    f"{plain_name}@{variant}", swept_values={key: _value_text(getattr(settings, key))}
                )
                self._add_entry(label, settings, output, ancestors)
                added.append(label.name)

        if not added:
            definition_name, _ = self._split_output(plain_name)
            choices = [f"{plain_name}@{variant}" for variant in variants]
            raise InputError(
                f"there is no model {name!r}: add it to model.{definition_name}.sweep. {suggest(name, choices)}"
            )
        return added

    def _add_entry(
        self, label: ForecastLabel, settings: Model | Combination, output: int, ancestors: tuple[str, ...]
    ) -> None:
        """Add one entry after its members, and check that its name says whether it looks ahead.

        Reports know a twin only by its name. A combination looks ahead if any of its members does.
        """
        members: tuple[str, ...] = ()
        long_range = None
        if isinstance(settings, Combination):
            members = tuple(self._add_all(settings.of, (*ancestors, label.name)))
            long_range = self._add_long_range(settings.long_range, (*ancestors, label.name))
        entry = LineupEntry(label, settings, output, members, long_range)
        looks_ahead = any(self.entries[source].label.is_lookahead for source in entry.sources)
        if isinstance(settings, Model):
            looks_ahead = settings.lookahead

        if looks_ahead and not label.is_lookahead:
            raise InputError(
                f"the model {label.name!r} sees past its origin, so its name must end in {TWIN_SUFFIX!r}."
            )
        if label.is_lookahead and not looks_ahead:
            raise InputError(
                f"the model {label.name!r} does not look ahead. Drop {TWIN_SUFFIX!r} from its name."
            )
        self.entries[label.name] = entry

    def _add_long_range(self, name: str, ancestors: tuple[str, ...]) -> str | None:
        """Add the long-range model `name` and return its name, or return None if the study has no use for one."""
        study = self.study
        has_inputs = study.data.inputs or study.data.weather
        if not (name and has_inputs and study.lead_minutes > MIN_LEAD_DAYS * DAY_MINUTES):
            return None
        added, *_ = self._add(name, ancestors)
        settings = self.entries[added].settings
        if not (isinstance(settings, Model) and traits_of(settings).batching.probabilities):
            raise InputError(
                f"model.{ancestors[-1]}.long_range: {name!r} has no quantiles of its own. Name a model that has, "
                'such as "scenarios".'
            )
        return added

    def _split_output(self, name: str) -> tuple[str, str]:
        """Split a name without a variant into the name of its definition and that of its output, which may be empty.

        A defined name is never split, even if it has a dash. Raise `InputError` if the name is unknown.
        """
        defined_names = {*self.study.model, *catalog()}
        if name in defined_names:
            return name, ""
        definition_name, _, output_name = name.rpartition("-")
        if not self._names_an_output(name):
            output_names = {f"{definition_name}-{output}" for output in self._outputs(definition_name)}
            raise InputError(f"there is no model {name!r}. {suggest(name, defined_names | output_names)}")
        return definition_name, output_name

    def _names_an_output(self, name: str) -> bool:
        """Return whether the part of `name` after its last dash is an output of the definition before it."""
        definition_name, _, output_name = name.rpartition("-")
        return output_name in self._outputs(definition_name)

    def _outputs(self, definition_name: str) -> tuple[str, ...]:
        """Return the names of a definition's outputs. There are none if it gives one forecast, or is unknown."""
        if definition_name not in self.study.model and definition_name not in catalog():
            return ()
        model_class, _ = resolve_model(definition_name, self.study.model)
        return getattr(model_class, "outputs", ())

    def _definition(self, name: str) -> _Definition:
        """Validate the definition called `name`, with every value of its sweep, and return it."""
        where = f"study {self.study.name!r}, model.{name}"
        self._check_definition_name(name, where)
        # `table` holds the definition's keys, with those that it inherits through `use`. Two of them are no settings.
        model_class, table = resolve_model(name, self.study.model)
        sweep = table.pop("sweep", {})
        averaged_key = table.pop("average", None)

        if not issubclass(model_class, Model | Combination):
            raise InputError(
                f"{where}: {model_class.__name__} is not a rollcast Model. For a regressor, use 'sklearn'."
            )
        if inspect.isabstract(model_class):
            missing_methods = ", ".join(sorted(model_class.__abstractmethods__))
            raise InputError(f"{where}: {model_class.__name__} lacks {missing_methods}. Define it.")
        if issubclass(model_class, Model):
            # The study's own `window` and `refit` apply to each model whose definition does not set them.
            study_defaults = {"window": self.study.window, "refit": self.study.refit}
            table = {key: value for key, value in study_defaults.items() if value is not None} | table

        _check_sweep(sweep, averaged_key, where)
        for key, values in sweep.items():
            for value in values:
                model_class.parse(table | {key: value}, f"{where}.sweep")
        settings = model_class.parse(table, where)
        try:
            # Settings are hashed as JSON for the keys of stored work, so they must be plain values.
            settings.model_dump(mode="json")
        except ValueError as error:
            raise InputError(
                f"{where}: {error}. Settings are plain values; build other objects in fit."
            ) from None
        return _Definition(settings, sweep, averaged_key)

    def _check_definition_name(self, name: str, where: str) -> None:
        """Refuse a name that can't be a column's, and a definition that names one output in place of its model."""
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", name):
            raise InputError(
                f"{where}: choose another name, of letters, digits, '-', '_' and '.', that starts with a letter "
                "or a digit."
            )
        if name in _RESERVED_NAMES:
            raise InputError(f"{where}: choose another name, since the results have a column {name!r}.")

        # Both `[model.ss-ave]` and `use = "ss-ave"` are refused, since all outputs share their model's settings.
        # Without the key `use`, `used_name` is the text "None", which names no output.
        used_name = str(self.study.model.get(name, {}).get("use"))
        for model_name in (name, used_name):
            # A name that is built in, or that has a `use` of its own, is a definition even if it looks like an output.
            is_defined = model_name in catalog() or "use" in self.study.model.get(model_name, {})
            if not is_defined and self._names_an_output(model_name):
                definition_name = model_name.rpartition("-")[0]
                raise InputError(
                    f"{where}: {model_name!r} is one output of {definition_name!r}. Write {definition_name!r} here."
                )


def _list_variants(name: str, definition: _Definition) -> dict[str, tuple[str, Any]]:
    """Return the variants that `name` may pick from, as in ``{"63": ("window", "63d")}``.

    Each changes one setting to one value, so several swept settings are not crossed with each other. A number after the
    ``@`` of `name` adds that training window, whether or not the sweep lists it.
    """
    plain_name, _, pattern = name.partition("@")
    variants = {
        _variant_name(key, value): (key, value)
        for key, values in definition.sweep.items()
        for value in values
    }
    if pattern.isdigit():
        if "window" not in definition.sweep and isinstance(definition.settings, Combination):
            raise InputError(
                f"{plain_name!r} is a combination, so {name!r} has no training window. "
                "Set the windows of its members."
            )
        variants.setdefault(pattern, ("window", f"{pattern}d"))
    return variants


def _check_sweep(sweep: Any, averaged_key: Any, where: str) -> None:
    """Check that `sweep` gives each setting a list of values, and that `averaged_key` is one of those settings."""
    if not isinstance(sweep, dict) or not all(
        isinstance(values, list | tuple) and values for values in sweep.values()
    ):
        raise InputError(f'{where}.sweep: give each setting a list, as in sweep.window = ["28d", "56d"].')
    # The user's value may be a list, which can't be looked up in a dict.
    if averaged_key is not None and averaged_key not in list(sweep):
        raise InputError(
            f"{where}.average: name one of its swept settings. {suggest(str(averaged_key), sweep)}"
        )


def _value_text(value: Any) -> str:
    """Return a setting's value as it appears in a model's name, with ``+`` between the items of a list."""
    if isinstance(value, list | tuple):
        return "+".join(map(str, value))
    return str(value)


def _variant_name(key: str, value: Any) -> str:
    """Return the part of a name after ``@``: the days of a training window, or else ``key=value``."""
    # A duration spells itself in its largest unit up to days, so 9w gives "63". Any other gives the long form, as in
    # "window=12mo".
    if key == "window" and value != "expanding" and Duration(value).endswith("d"):
        return Duration(value).removesuffix("d")
    return f"{key}={_value_text(value)}"
