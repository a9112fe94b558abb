"""Train six heads in one LightningModule, and keep track of the best on private shards.

With `--devices 2` each rank has its own validation rows. This needs scikit-learn, for its digits.
"""

import argparse
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchdewa
from torchdewa.integrations.lightning import SelectorCallback

pixels, digits = load_digits(return_X_y=True)
x = torch.tensor(pixels, dtype=torch.float32) / 16
y = torch.tensor(digits)


class Heads(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.heads = nn.ModuleDict(
            (f"width {w}", nn.Sequential(nn.Linear(64, w), nn.ReLU(), nn.Linear(w, 10)))
            for w in (2, 4, 8, 16, 32, 64)
        )

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return sum(nn.functional.cross_entropy(h(batch[0]), batch[1]) for h in self.heads.values())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 0.02)


def error(head: nn.Module, rows: Tensor) -> Tensor:
    return (head(x[rows]).argmax(1) != y[rows]).float().mean()


def build(trainer: lightning.Trainer, module: Heads) -> torchdewa.Selector:
    own = torch.arange(1024, len(x)).tensor_split(trainer.world_size)[trainer.global_rank]
    return torchdewa.Selector(module.heads, own.tensor_split(2), error, 0.25, half_life=20)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/lightning"))
    options = parser.parse_args()
    lightning.seed_everything(0)
    choice = SelectorCallback(build, every_n_steps=2)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=options.devices,
        max_epochs=4,
        default_root_dir=options.out,
        callbacks=[choice, ModelCheckpoint(save_last=True)],
        enable_progress_bar=False,
    )
    trainer.fit(Heads(), DataLoader(TensorDataset(x[:1024], y[:1024]), batch_size=32))
    if trainer.is_global_zero:
        print(choice.selector.leaderboard())
