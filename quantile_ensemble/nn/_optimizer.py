"""AdamW without the start-up cost of torch's optimizer classes."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw


class AdamW(torch.optim.Optimizer):
    """torch's functional AdamW, as an optimizer that schedulers can drive.

    The stock ``add_param_group`` and ``zero_grad`` import torch's compiler, which takes
    seconds. Here only saving or loading the state does.
    """

    def __init__(
        self, params: Iterable[dict[str, Any]], lr: float, weight_decay: float = 0.0
    ) -> None:
        defaults = {"lr": lr, "betas": (0.9, 0.99), "weight_decay": weight_decay}
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.param_groups.append(self.defaults | param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.grad = None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                # A callback may have frozen some.
                if parameters := [p for p in group["params"] if p.grad is not None]:
                    self._update(parameters, group)
        return loss

    def _update(self, parameters: list[Any], group: dict[str, Any]) -> None:
        is_fused = parameters[0].device.type in ("cpu", "cuda")
        states = [self.state[p] or self._start(p, is_fused) for p in parameters]
        adamw(
            parameters,
            [parameter.grad.contiguous() for parameter in parameters],
            [state["exp_avg"] for state in states],
            [state["exp_avg_sq"] for state in states],
            [],
            [state["step"] for state in states],
            fused=is_fused,
            amsgrad=False,
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            lr=group["lr"],
            weight_decay=group["weight_decay"],
            eps=1e-8,
            maximize=False,
        )
        group["fused"] = is_fused  # So that loading puts the step counts back there.

    def _start(self, parameter: Tensor, is_fused: bool) -> dict[str, Tensor]:
        home = parameter.device if is_fused else "cpu"
        self.state[parameter] = {
            "step": torch.zeros((), dtype=torch.float32, device=home),
            "exp_avg": torch.zeros_like(parameter),
            "exp_avg_sq": torch.zeros_like(parameter),
        }
        return self.state[parameter]
