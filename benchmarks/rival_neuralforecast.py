"""The rival's side of `scale.py`: read with pandas, predict with neuralforecast's TimesNet, write Parquet.

python benchmarks/rival_neuralforecast.py fit DATA MODEL_FOLDER SETTINGS_JSON
python benchmarks/rival_neuralforecast.py predict DATA MODEL_FOLDER OUTPUT
"""

import json
import sys

import pandas as pd
from neuralforecast import NeuralForecast
from neuralforecast.models import TimesNet

COLUMNS = {"id": "unique_id", "time": "ds", "y0": "y"}


def main(verb: str, data: str, folder: str, last: str) -> None:
    frame = pd.read_parquet(data).rename(columns=COLUMNS)
    if verb == "predict":
        NeuralForecast.load(folder).predict(frame).to_parquet(last)
        return
    quiet = {"enable_progress_bar": False, "logger": False, "enable_checkpointing": False}
    peer = NeuralForecast([TimesNet(**json.loads(last), **quiet)], freq="D")
    peer.fit(frame)
    peer.save(folder, save_dataset=False, overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
