"""Score TimesNet alone by its paper's protocols for imputation and classification.

python benchmarks/paper_tasks.py impute ETTh1.csv
python benchmarks/paper_tasks.py classify japanese_vowels.parquet handwriting.parquet uwave_gestures.parquet

A classification set has the columns `series_id`, `step`, `label`, `split` (train or test) and one for each channel.
Training takes a fixed number of steps, so nothing is chosen by the test rows.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import yaml
from numpy.lib.stride_tricks import sliding_window_view

from nightcast.models.networks.timesnet_heads import Classifier, Rebuilder, class_loss, rebuilding_loss
from nightcast.models.tasks.series import distorted, moments, random_windows, window
from nightcast.models.training import Batch, Recipe, fit

LENGTH = 96
RATES = (0.125, 0.25, 0.375, 0.5)
TRAINING_END, TEST_START, TEST_END = 8640, 11520, 14400


def seeded(seed: int) -> np.random.Generator:
    """Before each training, so that no figure depends on what else was asked for."""
    torch.manual_seed(seed)
    return np.random.default_rng(seed)


def imputation_error(path: Path, rate: float, settings: dict[str, Any], steps: int, seed: int) -> float:
    """MSE on the hidden values of every test window, standardised by the training rows."""
    random, values = seeded(seed), pd.read_csv(path, index_col=0).to_numpy()
    centre, spread = moments(values[:TRAINING_END])
    values = ((values - centre) / spread).astype(np.float32)

    def masked(windows: np.ndarray) -> Batch:
        return torch.tensor(windows), torch.tensor(random.random(windows.shape) < rate)

    model = Rebuilder(LENGTH, values.shape[1], **Rebuilder.defaults | settings)
    batches = map(masked, random_windows([values[:TRAINING_END]], LENGTH, 32, random))
    fit(model, rebuilding_loss, batches, [], Recipe(steps, model.learning_rate, bfloat16=True))
    truth, hidden = masked(sliding_window_view(values[TEST_START - LENGTH : TEST_END], LENGTH, axis=0).mT)
    with torch.no_grad():
        rebuilt = torch.cat([model(some) for some in truth.masked_fill(hidden, torch.nan).split(512)])
    return float((rebuilt - truth)[hidden].square().mean())


def accuracy(path: Path, settings: dict[str, Any], steps: int, seed: int) -> float:
    random, rows = seeded(seed), pd.read_parquet(path).sort_values(["series_id", "step"])
    channels = rows.columns.difference(["series_id", "step", "label", "split"])
    centre, spread = moments(rows.loc[rows["split"] == "train", channels].to_numpy())
    by_series = rows.groupby("series_id")
    series = [(each[channels].to_numpy() - centre) / spread for _, each in by_series]
    labels, classes = pd.factorize(by_series["label"].first())
    training, test = (np.flatnonzero(by_series["split"].first() == split) for split in ("train", "test"))
    length = max(map(len, series))

    def batches() -> Iterator[Batch]:
        while True:
            chosen = random.choice(training, 16)
            windows = np.stack([window(distorted(series[i], random), 0, length) for i in chosen])
            yield torch.tensor(windows), torch.tensor(labels[chosen])

    model = Classifier(length, len(channels), len(classes), **Classifier.defaults | settings)
    fit(model, class_loss, batches(), [], Recipe(steps, model.learning_rate, bfloat16=True))
    with torch.no_grad():
        guesses = model(torch.tensor(np.stack([window(series[i], 0, length) for i in test]))).argmax(1)
    return float(np.mean(guesses.numpy() == labels[test]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=["impute", "classify"])
    parser.add_argument("data", type=Path, nargs="+")
    parser.add_argument("--set", action="append", default=[], metavar="SETTING=VALUE", help="a setting of the network")
    parser.add_argument("--rates", type=float, nargs="+", default=RATES, help="the shares of values to hide")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    settings = {key: yaml.safe_load(value) for key, _, value in (pair.partition("=") for pair in options.set)}
    for path in options.data:
        if options.task == "classify":
            print(f"{path.stem}: accuracy {accuracy(path, settings, options.steps, options.seed):.3f}", flush=True)
            continue
        errors = [imputation_error(path, rate, settings, options.steps, options.seed) for rate in options.rates]
        print(f"{path.stem}: MSE {', '.join(f'{error:.4f}' for error in errors)}; mean {np.mean(errors):.4f}")


if __name__ == "__main__":
    main()
