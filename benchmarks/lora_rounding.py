"""Simulates how much of a LoRA update is left after it is merged into bfloat16 weights.

One layer of a 7B model's width has normal weights with a deviation of 0.02, and peft's initial adapters of rank 16.
Under Adam each number moves by about the learning rate in a step. It does so in one direction if the gradient is
steady, and as a random walk if the gradient is noise; a real run lies between the two.
"""

import peft
import torch

from lmrl.learning import lora

WIDTH, RANK = 3584, 16


def main() -> None:
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(WIDTH, 512, bias=False))
    layer = peft.inject_adapter_in_model(peft.LoraConfig(r=RANK, lora_alpha=RANK, target_modules=["0"]), model)[0]
    base, down = (0.02 * torch.randn(512, WIDTH)).bfloat16(), layer.lora_A["default"].weight.detach().bfloat16()
    print("lr      steps  kept, if noise  kept, if steady")
    for lr in (1e-6, 1e-5, 1e-4):
        for steps in (20, 100, 300):
            noise, steady = torch.randn(512, RANK) * steps**0.5, torch.randn(512, RANK).sign() * steps
            shares = [lora.kept_share(layer, base, down, (lr * moved).bfloat16()) for moved in (noise, steady)]
            print(f"{lr:<7g} {steps:>5}  {shares[0]:>14.0%}  {shares[1]:>15.0%}")


if __name__ == "__main__":
    main()
