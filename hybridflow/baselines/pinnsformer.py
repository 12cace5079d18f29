"""PINNsFormer (Zhao, Ding and Prakash, 2024): a transformer over a short sequence of times.

The loss is that of a PINN, with the residual taken at every position of the sequence.
"""

import functools

import torch
from torch import Tensor, nn

from hybridflow.baselines.base import BaselineTask
from hybridflow.baselines.pinn import Pinn, initialise_uniformly, linear, perceptron
from hybridflow.baselines.pointwise import AutogradJets, Jets

TOKENS = 5  # the number of times in a sequence
STEP = 2e-4  # between those times: 1e-4 of the window, which is [-1, 1]


class Wavelet(nn.Module):
    """The activation `a sin(z) + b cos(z)`, with trainable `a` and `b`."""

    def __init__(self) -> None:
        super().__init__()
        self.a, self.b = nn.Parameter(torch.ones(())), nn.Parameter(torch.ones(()))

    def forward(self, z: Tensor) -> Tensor:
        return self.a * z.sin() + self.b * z.cos()


class AttentionLayer(nn.Module):
    """A transformer layer of PINNsFormer: attention and then a perceptron, each with a skip path.

    The `Wavelet` activation takes the place of layer normalisation.
    """

    def __init__(self, size: int, width: int, depth: int) -> None:
        super().__init__()
        self.attention = nn.MultiheadAttention(size, 2, batch_first=True)
        self.before, self.after = Wavelet(), Wavelet()
        self.feed = nn.Sequential(Wavelet(), perceptron(size, width, depth, size, Wavelet))

    def forward(self, x: Tensor, memory: Tensor | None = None) -> Tensor:
        """Let the tokens `x`, as `(point, token, size)`, attend to `memory` or to each other."""
        query = self.before(x)
        keys = query if memory is None else memory
        # Asking for the weights avoids the fused kernel, which has no second derivative.
        x = x + self.attention(query, keys, keys, need_weights=True)[0]
        result: Tensor = self.after(x + self.feed(x))
        return result


class Transformer(nn.Module):
    """PINNsFormer's network: an embedding in `size` features, an encoder, a decoder and an MLP."""

    def __init__(self, inputs: int, width: int, depth: int, outputs: int, size: int) -> None:
        super().__init__()
        self.embed = linear(inputs, size)
        self.encoder = AttentionLayer(size, width, depth)
        self.decoder = AttentionLayer(size, width, depth)
        self.head = perceptron(size, 2 * width, depth, outputs, Wavelet)

    def forward(self, tokens: Tensor, chosen: Tensor) -> Tensor:
        """Map `(point, token, feature)` to the output `(point, channel)` of the `chosen` tokens."""
        embedded = self.embed(tokens)
        # The decoder's tokens do not see each other, so only the chosen one is decoded.
        query = embedded[torch.arange(len(tokens), device=tokens.device), chosen, None]
        output: Tensor = self.head(self.decoder(query, self.encoder(embedded)))[:, 0]
        return output


class PinnsFormer(Pinn):
    """A PINN whose transformer sees each point as a sequence of `TOKENS` nearby times.

    The output for the first token is the prediction. In training, the collocation points take turns
    among all places in the sequence.
    """

    title = "PINNsFormer"
    rate = 1e-3
    count = 256
    candidates = ({"size": 16, "width": 16}, {"size": 32, "width": 32, "harmonics": 4})

    def __init__(self, task: BaselineTask, size: int, **sizes: int) -> None:
        architecture = functools.partial(Transformer, size=size)
        super().__init__(task, depth=2, adam_share=0.7, architecture=architecture, **sizes)
        initialise_uniformly(self.network)

    def scaled(self, points: Tensor, chosen: Tensor | None = None) -> Tensor:
        """The transformer's output `(point, channel)`: the solution, scaled to order one.

        Each point becomes a sequence of nearby times, in which it has the place `chosen`, by
        default the first.
        """
        if chosen is None:
            chosen = points.new_zeros(len(points), dtype=torch.int64)
        shifts = points.new_zeros((len(points), TOKENS, points.shape[1]))
        shifts[..., 0] = STEP * (torch.arange(TOKENS, device=points.device) - chosen[:, None])
        values: Tensor = self.network(self.features(points[:, None] + shifts), chosen)
        return values

    def jets(self, points: Tensor) -> Jets:
        """A function that gives any partial derivative of the predicted solution at the `points`.

        Point i is token `i % TOKENS` of its sequence, and a derivative shifts the whole sequence.
        """
        chosen = torch.arange(len(points), device=points.device) % TOKENS

        def values(moved: Tensor) -> Tensor:
            return self.levels + self.scales * self.scaled(moved, chosen)

        return AutogradJets(self.task, values, points.to(self.like))
