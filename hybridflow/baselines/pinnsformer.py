"""PINNsFormer (Zhao, Ding and Prakash, 2024): attention over a short sequence of times."""

import torch
from torch import Tensor, nn

from hybridflow.baselines.coordinate import (
    CoordinateMethod,
    linear,
    perceptron,
    with_uniform_weights,
)
from hybridflow.baselines.pointwise import Autograd, Jets
from hybridflow.baselines.task import BaselineTask

TOKENS, STEP = 5, 2e-4  # The step is 1e-4 of the window.


class Wavelet(nn.Module):
    """`a sin(z) + b cos(z)`, with its own `a` and `b`."""

    def __init__(self) -> None:
        super().__init__()
        self.a, self.b = nn.Parameter(torch.ones(())), nn.Parameter(torch.ones(()))

    def forward(self, z: Tensor) -> Tensor:
        return self.a * z.sin() + self.b * z.cos()


class Layer(nn.Module):
    """Attention, then a perceptron, each added to its input. A wavelet replaces the layer norm."""

    def __init__(self, size: int, width: int) -> None:
        super().__init__()
        self.attention = nn.MultiheadAttention(size, 2, batch_first=True)
        self.before, self.after = Wavelet(), Wavelet()
        self.feed = nn.Sequential(Wavelet(), perceptron(size, width, 2, size, Wavelet))

    def forward(self, x: Tensor, memory: Tensor | None = None) -> Tensor:
        query = self.before(x)
        keys = query if memory is None else memory
        # Asking for the weights avoids the fused kernel, which has no second derivative.
        x = x + self.attention(query, keys, keys, need_weights=True)[0]
        result: Tensor = self.after(x + self.feed(x))
        return result


class Transformer(nn.Module):
    def __init__(self, inputs: int, size: int, width: int, outputs: int) -> None:
        super().__init__()
        self.embed = linear(inputs, size)
        self.encoder = Layer(size, width)
        self.decoder = Layer(size, width)
        self.head = perceptron(size, 2 * width, 2, outputs, Wavelet)

    def forward(self, tokens: Tensor, chosen: Tensor) -> Tensor:
        """From `(point, token, feature)` to the output of one `chosen` token of each point."""
        embedded = self.embed(tokens)
        # The decoder's tokens do not see each other, so only the chosen one is decoded.
        query = embedded[torch.arange(len(tokens), device=tokens.device), chosen, None]
        output: Tensor = self.head(self.decoder(query, self.encoder(embedded)))[:, 0]
        return output


class PinnsFormer(CoordinateMethod):
    """The residual's points take turns among the tokens. Token 0 is the prediction."""

    title, adam_share, count, fixed_factor = "PINNsFormer", 0.7, 256, 4
    candidates = ({"size": 16, "width": 16}, {"size": 32, "width": 32, "harmonics": 4})

    def __init__(self, task: BaselineTask, size: int, width: int, harmonics: int = 1) -> None:
        super().__init__(task, harmonics)
        self.network = with_uniform_weights(Transformer(self.inputs, size, width, self.outputs))

    def scaled(self, points: Tensor, chosen: Tensor | None = None) -> Tensor:
        """The `chosen` token of each point's sequence lies at that point."""
        chosen = (
            torch.zeros(len(points), dtype=torch.int64, device=points.device)
            if chosen is None
            else chosen
        )
        shifts = points.new_zeros((len(points), TOKENS, points.shape[1]))
        shifts[..., 0] = STEP * (torch.arange(TOKENS, device=points.device) - chosen[:, None])
        values: Tensor = self.network(self.features(points[:, None] + shifts), chosen)
        return values

    def jets(self, points: Tensor) -> Jets:
        """All tokens of a sequence move together, so this is each token's own derivative."""
        chosen = torch.arange(len(points), device=points.device) % TOKENS

        def values(moved: Tensor) -> Tensor:
            return self.levels + self.scales * self.scaled(moved, chosen)

        return Autograd(self.task, values, points.to(self.like))
