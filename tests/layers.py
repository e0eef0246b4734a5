"""Methods as users write them."""

import torch
from torch import nn

import hazetorch


class Wrapped(hazetorch.Dehazer):
    def __init__(self, inner, **options):
        super().__init__(**options)
        self.inner = inner

    def estimate(self, image, *, mask=None):
        return self.inner.estimate(image, mask=mask)


class Small(hazetorch.Dehazer):
    """A network with a training mode, and a bounded option."""

    amount = hazetorch.Option(0.2, 0.9)

    def __init__(self, amount=0.7, learnable=False):
        super().__init__(learnable=learnable)
        self.amount = amount
        self.net = nn.Sequential(
            nn.Conv2d(3, 4, 3, padding=1), nn.BatchNorm2d(4), nn.Dropout(), nn.Conv2d(4, 1, 1)
        )
        generator = torch.Generator().manual_seed(0)
        for parameter in self.net.parameters():
            nn.init.normal_(parameter, std=0.5, generator=generator)

    def estimate(self, image, *, mask=None):
        haze = self.net(image.reshape(-1, *image.shape[-3:])).sigmoid()
        return hazetorch.Haze(1 - self.amount * haze.reshape(*image.shape[:-3], *haze.shape[1:]), 0.85)
