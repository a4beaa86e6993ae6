"""Trains one of RecBole's sequential models on what `fgrpo pools` wrote, and ranks the test pools.

python recbole_rank.py POOLS GRU4Rec gru4rec.jsonl [--epochs N]
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
import torch
from recbole.config import Config
from recbole.data import create_dataset, data_preparation
from recbole.data.interaction import Interaction
from recbole.utils import get_model, get_trainer, init_seed

# RecBole 1.2.1 uses these names, which NumPy 2 dropped.
vars(np).update(float_=np.float64, complex_=np.complex128, unicode_=np.str_)

parser = argparse.ArgumentParser()
parser.add_argument("pools", type=Path)
parser.add_argument("model")
parser.add_argument("out", type=Path)
parser.add_argument("--epochs", type=int, default=300)
args = parser.parse_args()
del sys.argv[1:]  # RecBole would read them as its own.

settings = {
    "data_path": str(args.pools),
    "benchmark_filename": ["train", "valid", "test"],
    "alias_of_item_id": ["item_id_list"],
    "load_col": {"inter": ["user_id", "item_id_list", "item_id"], "item": ["item_id"]},
    "train_neg_sample_args": None,
    "epochs": args.epochs,
}
config = Config(args.model, "recbole", config_dict=settings)
init_seed(config["seed"], config["reproducibility"])
dataset = create_dataset(config)
train, valid, _ = data_preparation(config, dataset)
model = get_model(config["model"])(config, train.dataset).to(config["device"])
get_trainer(config["MODEL_TYPE"], config["model"])(config, model).fit(train, valid, saved=False)

# RecBole's own evaluation would sample other pools.
model.eval()
with args.out.open("w", encoding="utf-8") as out, (args.pools / "recbole/test.pools.jsonl").open("rb") as pools:
    for pool in map(json.loads, pools):
        history = torch.tensor(dataset.token2id("item_id", pool["history"]))
        batch = Interaction({"item_id_list": history[None], "item_length": torch.tensor([len(history)])})
        scores = model.full_sort_predict(batch.to(config["device"]))[0].tolist()
        by_id = {item["id"]: scores[dataset.token2id("item_id", item["token"])] for item in pool["candidates"]}
        ranking = sorted(by_id, key=by_id.__getitem__, reverse=True)
        print(json.dumps({"id": pool["id"], "ranking": ranking}), file=out)
