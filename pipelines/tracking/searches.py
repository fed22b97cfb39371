"""What a search has found, told to the run that holds its trials."""

from ..training.searches import Search
from .tracker import LONGEST_NAME, Tracker, guarded


@guarded
def log_search(tracker: Tracker, search: Search) -> None:
    """A winner from before the search was resumed is another run's child, and is only named."""
    winners = []
    for model, winner in search.winners().items():
        winners.append(search.name_of(winner)[:LONGEST_NAME])
        scores = {
            "trials": len(search.trials_of(model)),
            "best_loss": winner["loss"],
            "default_loss": search.default_loss(model),
            "gain_over_defaults": search.gain(model),
        }
        tracker.log(
            parameters={"best": {model: winner["settings"]}},
            metrics={f"{name}/{model}": score for name, score in scores.items()},
            tags={f"winner/{model}": winners[-1]},
        )
    is_child = f"tags.mlflow.parentRunId = '{tracker.run.run_id}'"
    for child in tracker.client.search_runs([tracker.run.experiment_id], is_child):
        if child.info.run_name in winners:
            tracker.log(tags={"best": True}, run_id=child.info.run_id)
