"""A trained forecaster: the members, their weights and the calibration. It is what is registered and predicts."""

from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ....models.registry import BASELINE
from ....models.statistical.intermittent import RATE_STEPS
from ...core.panel import Panel
from ...ingest.survey import Survey
from ...training.results import Weights
from ..adjustments.effects import Effects
from ..adjustments.last_step import incomplete_steps
from ..adjustments.moves import shared_moves
from ..adjustments.normal import Normalised, history_needed, normalise
from ..inputs.config import Adjustments, ForecastConfig
from ..inputs.periods import periods_history
from ..inputs.quantities import signed_targets
from ..inputs.schema import Schema
from ..inputs.status import opening_history
from ..members.kinds import kind_of
from ..members.member import Member
from .dependence import Sums
from .formats import FORMAT, read_effects, read_forecaster, read_sums
from .peers import PEERS, Group
from .prediction import BY_BASELINE, JOINED, Block, Draft, Prediction, Shares, Votes, among, blend, stretch

FORECASTER = "forecaster"  # its name among its members' scores
STORED_AS_THEY_ARE = ("weights", "mean_weights", "trained_through", "held_out", "config", "widening", "cpu_seconds")
OF_A_MEMBER = ("context_length", "settings", "reads_raw_history", "learns_curves", "is_essential")


@dataclass(frozen=True)
class Scorecard:
    """What the backtest showed. An undefined score is None."""

    models: dict[str, dict[str, float | None]]  # best first, with the whole as FORECASTER
    mase_by_step: list[float | None]
    coverage_by_step: list[float | None]


@dataclass(frozen=True, eq=False)
class Calibration:
    """How far to stretch the blend's quantiles, by kind of series and by step."""

    kinds: list[float]  # K, each by its vagueness. They rise
    factors: np.ndarray  # K×H×Q

    def factors_for(self, quantiles: np.ndarray, steps: np.ndarray, schema: Schema) -> np.ndarray:
        shares = shares_of_kinds(quantiles, self.kinds, schema)
        return np.einsum("k...,k...q->...q", shares, self.factors[:, steps - 1], optimize=True)


def shares_of_kinds(quantiles: np.ndarray, kinds: list[float], schema: Schema) -> np.ndarray:
    """K×… from …×Q: how far each forecast belongs to each kind. It is shared between the two nearest in vagueness.

    *Vagueness* is the 80% interval's width over the sum of that and the median: 0 if certain, and 1 if mostly zero.
    """
    low, median, high = (quantiles[..., schema.place(level)] for level in (0.1, 0.5, 0.9))
    width = np.abs(high - low)
    vagueness = width / (width + np.abs(median) + np.finfo(width.dtype).tiny)
    return np.array([np.interp(vagueness, kinds, is_own) for is_own in np.eye(len(kinds))])


@dataclass(frozen=True, eq=False)
class TrainedForecaster:
    schema: Schema
    effects: Effects
    members: dict[str, Member]  # all that were trained, to start tomorrow from, and always the baseline
    weights: Shares  # of those that have a say in the quantiles, for a series that they all cover
    mean_weights: Shares  # and in the mean
    calibration: Calibration
    peers: list[Group]
    trained_through: int  # the newest step it has learnt from
    held_out: int  # how many steps up to that one the backtest used
    held_out_parameters: dict[str, Weights]  # each learner's before it learnt from those steps
    held_out_effects: Effects
    scorecard: Scorecard
    config: dict[str, Any]  # the keys that say how to read a table, and which models competed
    sums: Sums = field(default_factory=Sums)
    widening: float = 1.0  # of the intervals, from how earlier nights' intervals held
    cpu_seconds: dict[str, float] = field(default_factory=dict)  # that one series took each member in the backtest

    @property
    def dear(self) -> list[str]:
        """The dear members that have a say."""
        return [name for name in self.weights if self.members[name].is_dear]

    @property
    def voters(self) -> list[str]:
        """The members of the blend. If all are dear, the baseline takes the series that they leave out."""
        names = list(self.weights | self.mean_weights)
        return [*names, BASELINE] if names == self.dear else names

    @property
    def label(self) -> str:
        names = list(self.without(self.dear).weights)
        return "ensemble" if len(names) > 1 else names[0]

    @property
    def labels(self) -> list[str]:
        """What may stand in the `model` column, in the order of `Prediction.model`."""
        makers = [self.label, BASELINE, PEERS]
        dear = "+".join(self.dear)
        return makers + [dear if self.dear == list(self.weights) else f"{maker}+{dear}" for maker in makers]

    @property
    def sources(self) -> list[str]:
        """The models from elsewhere that competed, with or without a say."""
        return [member.source for member in self.members.values() if member.source]

    @property
    def requirements(self) -> list[str]:
        return [library for name in self.voters for library in self.members[name].requirements]

    @property
    def working_members(self) -> dict[str, Member]:
        """Those that a forecast may call on."""
        return {name: self.members[name] for name in [*self.voters, *self.sums.weights, BASELINE]}

    @property
    def history(self) -> int:
        """How many steps a forecast reads."""
        of_members = history_read(self.schema, self.effects, self.working_members.values())
        return max(of_members, periods_history(self.config.get("periods", []), self.schema.calendar))

    def mismatch(self, config: ForecastConfig, survey: Survey) -> str | None:
        """Why it cannot serve this config and input, if it cannot."""
        asked_for = Adjustments(**self.config["adjustments"])
        if asked_for != config.adjustments:
            return f"it was trained with adjustments {dict(asked_for)}, and the config has {dict(config.adjustments)}"
        return self.schema.mismatch(config, survey) or self.sums.dependence.mismatch(config)

    def unseen_steps(self, config: ForecastConfig, survey: Survey) -> int:
        """How many steps up to tonight's origin its held-out parameters have not learnt from."""
        advance = survey.origin - self.trained_through
        if config.origin == "per_series":  # some series may not have moved on at all
            advance = min(advance, 0)
        return self.held_out + advance

    def for_tonight(self, sample: Panel) -> "TrainedForecaster":
        """With what only the panel as a whole can tell, and no single block or series."""
        schema = self.schema
        tonight = replace(
            schema,
            incomplete=incomplete_steps(sample, schema, self.effects),
            moves=shared_moves(sample, schema, self.effects),
            signed=sorted({*schema.signed, *signed_targets(sample, schema.targets)}),
        )
        return replace(self, schema=tonight)

    def for_prediction(self) -> "TrainedForecaster":
        """Without what only training needs."""
        return replace(self, members=self.working_members, held_out_parameters={})

    def without(self, names: Collection[str]) -> "TrainedForecaster":
        members = {name: member for name, member in self.members.items() if name not in names}
        weights, mean_weights = self._weights_of(members)
        return replace(self, members=members, weights=weights, mean_weights=mean_weights)

    def before_refresh(self) -> "TrainedForecaster":
        """As it was before it learnt from its held-out steps."""
        members = {
            name: replace(member, parameters=self.held_out_parameters.get(name, {}), other_seeds=[])
            for name, member in self.members.items()
        }
        return replace(self, members=members, effects=self.held_out_effects)

    def _weights_of(self, names: Collection[str]) -> tuple[Shares, Shares]:
        """In the quantiles and in the mean, once they are shared out among these members."""
        weights = among(self.weights, names) or among(self.mean_weights, names) or {BASELINE: 1.0}
        return weights, among(self.mean_weights, names) or weights

    def combine(self, forecasts: dict[str, np.ndarray], steps: np.ndarray, widening: float = 1.0) -> np.ndarray:
        """Some members' quantiles and means as one calibrated set. `steps`, from 1, lines up with the other axes."""
        weights, mean_weights = self._weights_of(forecasts)
        mean = blend({name: forecasts[name][..., -1:] for name in mean_weights}, mean_weights)
        shares = {name: weight for name, weight in weights.items() if name in self.dear}
        parts = {name: stretch(forecasts[name][..., :-1], widening) for name in shares}
        if calibrated := among(weights, weights.keys() - shares):
            blended = blend(forecasts, calibrated)[..., :-1]
            parts[FORECASTER] = stretch(blended, widening * self.calibration.factors_for(blended, steps, self.schema))
            shares[FORECASTER] = 1 - sum(shares.values())
        return np.concatenate([blend(parts, shares), mean], axis=-1)

    def predict(self, panel: Panel, config: ForecastConfig) -> Prediction:
        """Of each series on its own, with no regard to totals."""
        return self.draft(normalise(panel, self.schema, self.effects), config).finish()

    def draft(self, normal: Normalised, config: ForecastConfig) -> Draft:
        """For each target of each series, the weights are shared out among the members that cover it."""
        block = Block.of(normal, config, self.peers)
        votes = Votes.take([self.members[name] for name in self.voters], block)
        steps = np.arange(1, self.schema.horizon + 1)[:, None]
        blended = block.blank()
        weight = np.zeros_like(blended[:, 0])
        joined = np.zeros(block.status.shape, np.int8)
        for chosen, forecasts in votes.by_coverage():
            series = chosen.any(axis=1)
            combined = self.combine(forecasts, steps, self.widening)
            if not chosen[series].all():
                combined = np.where(chosen[series, None, :, None], combined, blended[series])
            blended[series] = combined
            weight[chosen, :-1] = sum(self.weights.get(name, 0) for name in forecasts)
            weight[chosen, -1] = sum(self.mean_weights.get(name, 0) for name in forecasts)
            joined[chosen] = JOINED * any(name in forecasts for name in self.dear)
        draft = block.draft(blended, self.members[BASELINE], weight)
        model = draft.ordinary.model
        model = np.where(model == BY_BASELINE, model, model + joined)
        return replace(draft, ordinary=replace(draft.ordinary, model=model, dropouts=votes.dropouts))

    def save(self, folder: str | Path) -> None:
        described = {
            "schema": asdict(self.schema),
            "members": {name: _described(member) for name, member in self.members.items()},
            "kinds": self.calibration.kinds,
            "calibration": self.calibration.factors.tolist(),
            "scorecard": asdict(self.scorecard),
            "sums": asdict(self.sums),
            "effects": self.effects.to_stored(),
            "held_out_effects": self.held_out_effects.to_stored(),
            "peers": [asdict(group) for group in self.peers],
            **{name: getattr(self, name) for name in STORED_AS_THEY_ARE},
        }
        groups = {f"{name}/held_out": parameters for name, parameters in self.held_out_parameters.items()}
        for name, member in self.members.items():
            groups[f"{name}/final"] = member.parameters
            groups |= {f"{name}/seed_{number}": seed for number, seed in enumerate(member.other_seeds)}
        FORMAT.write(folder, described, groups)

    @classmethod
    def load(cls, folder: str | Path, output: str | None = None) -> "TrainedForecaster":
        """`output` is the config's, in which a pretrained model's files are kept."""
        stored = read_forecaster(folder)
        members = {}
        for name, each in stored["members"].items():
            members[name] = kind_of(name)(
                name,
                parameters=each["arrays"]["final"],
                other_seeds=[each["arrays"][f"seed_{number}"] for number in range(each["seeds"])],
                output=output,
                **{key: each[key] for key in OF_A_MEMBER},
            )
        return cls(
            schema=Schema.from_dict(stored["schema"]),
            effects=read_effects(stored["effects"]),
            members=members,
            calibration=Calibration(stored["kinds"], np.array(stored["calibration"])),
            peers=[Group(**each) for each in stored["peers"]],
            held_out_parameters={name: each["arrays"]["held_out"] for name, each in stored["members"].items()},
            held_out_effects=read_effects(stored["held_out_effects"]),
            scorecard=Scorecard(**stored["scorecard"]),
            sums=read_sums(stored["sums"]),
            **{name: stored[name] for name in STORED_AS_THEY_ARE},
        )


def history_read(schema: Schema, effects: Effects, members: Iterable[Member]) -> int:
    """How many steps up to an origin decide these members' forecasts, and those that stand in for them."""
    context = max(RATE_STEPS, *(member.reach for member in members))
    return max(history_needed(schema, effects, context), opening_history(schema.calendar))


def _described(member: Member) -> dict[str, Any]:
    return {key: getattr(member, key) for key in OF_A_MEMBER} | {"seeds": len(member.other_seeds)}
